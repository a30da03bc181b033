// A thread pool whose idle workers soon sleep. OpenMP's idle workers spin for a long time, which takes
// cores from BLAS.
#include "parallel.h"

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <stdexcept>
#include <thread>
#include <utility>

#include "recording.h"
#include "signals.h"
#include "simd.h"

namespace gs {
namespace {

// A checkpoint throws this to leave a task of a job that has already failed.
struct Cancelled {};

struct Job;
thread_local Job* current_job = nullptr;

// Sets this thread's current job for the length of a scope.
struct JobScope {
  Job* const outer;
  explicit JobScope(Job* job) : outer(std::exchange(current_job, job)) {}
  ~JobScope() { current_job = outer; }
};

// One call of parallel_for. The calling thread is worker 0.
struct Job {
  const std::function<void(i64, int)>& body;
  const i64 tasks;
  pid_t workers_process = 0;  // It stays zero if the caller works alone.
  bool lost_workers = false;  // It is set in a child that a signal handler has forked.
  std::atomic<bool> failed{false};
  std::exception_ptr error{};
  std::exception_ptr callers_error{};  // It comes first, because a signal handler may have raised it.
  alignas(64) std::atomic<i64> next{0};  // Its own cache line keeps `failed` cheap to read.

  // Runs step(), and fails the job if it throws.
  template <class Step> void attempt(int worker, Step step) {
    const JobScope scope(this);
    try {
      step();
    } catch (const Cancelled&) {
    } catch (...) {
      const bool first = !failed.exchange(true);
      if (worker == 0)
        callers_error = std::current_exception();
      else if (first)
        error = std::current_exception();
    }
  }

  void work(int worker) {
    attempt(worker, [&] {
      for (;;) {
        const i64 task = next++;
        checkpoint();  // It comes first, so that even a thread that finds no task left passes one.
        if (task >= tasks) return;
        body(task, worker);
      }
    });
  }

  // Runs Python's signal handlers. A handler may call another kernel, or fork.
  void handle_signals() {
    const JobScope scope(nullptr);
    const auto forked = [&] { return workers_process && workers_process != getpid(); };
    try {
      WithoutGil::handle_signals();
    } catch (...) {
      lost_workers = forked();
      throw;
    }
    lost_workers = forked();
    if (lost_workers)
      throw std::runtime_error("A signal handler forked during a kernel, which cannot finish in the child "
                               "without its threads. Repeat the call.");
  }
};

// A caller that waits for its workers passes a checkpoint this often, well within the signals' interval.
constexpr std::chrono::milliseconds kWaitBetweenCheckpoints{20};

// Polls briefly, and returns whether ready() came to hold. Every wait begins this way, because waking a
// thread takes longer than many kernels do.
template <class Ready> bool poll(Ready ready) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(400);
  while (!ready()) {
    if (std::chrono::steady_clock::now() >= deadline) return false;
    std::this_thread::yield();
  }
  return true;
}

// Workers that are still polling join a job without taking a lock, so that many of them do not queue.
class Pool {
 public:
  const pid_t owner = getpid();

  void run(Job& job, int helpers) {
    if (in_use_.exchange(true)) return job.work(0);  // Another job already fills the cores.
    const struct Turn {
      std::atomic<bool>& in_use;
      ~Turn() { in_use = false; }
    } turn{in_use_};
    job.workers_process = owner;
    for (; workers_ < helpers; ++workers_) std::thread([this] { serve(); }).detach();
    job_ = &job;
    vacancies_ = helpers;
    wake_two();
    job.work(0);
    if (job.lost_workers) return;
    vacancies_ = 0;
    if (poll([&] { return busy_ == 0; })) return;
    std::unique_lock lock(mutex_);
    caller_sleeps_ = true;
    while (!finished_.wait_for(lock, kWaitBetweenCheckpoints, [&] { return busy_ == 0; })) {
      lock.unlock();
      job.attempt(0, checkpoint);
      if (job.lost_workers) return;
      lock.lock();
    }
    caller_sleeps_ = false;
  }

 private:
  // Wakes up to two sleepers, if the job needs more workers than are awake. Each of those does the same,
  // so no thread pays for waking them all.
  void wake_two() {
    if (vacancies_ <= polling_ || !sleepers_) return;
    { const std::lock_guard lock(mutex_); }  // A worker that is about to sleep does so first.
    hiring_.notify_one();
    if (vacancies_ > 1) hiring_.notify_one();
  }

  void wait_for_vacancy() {
    const auto open = [&] { return vacancies_ > 0; };
    ++polling_;
    const bool found = poll(open);
    --polling_;
    if (found) return;
    std::unique_lock lock(mutex_);
    ++sleepers_;
    hiring_.wait(lock, open);
    --sleepers_;
  }

  void serve() {
    for (;;) {
      wait_for_vacancy();
      ++busy_;  // This comes first, so that the caller cannot end a job that a worker is about to join.
      int worker = vacancies_;
      while (worker > 0 && !vacancies_.compare_exchange_weak(worker, worker - 1)) {}
      if (worker > 0) {
        wake_two();
        job_->work(worker);
      }
      if (--busy_ == 0 && caller_sleeps_) {
        const std::lock_guard lock(mutex_);
        finished_.notify_one();
      }
    }
  }

  // This is not a mutex, because a signal handler may call a kernel on the thread that holds it.
  std::atomic<bool> in_use_{false};
  std::mutex mutex_;
  std::condition_variable hiring_, finished_;
  int workers_ = 0;
  alignas(64) std::atomic<int> vacancies_{0};
  Job* job_ = nullptr;
  alignas(64) std::atomic<int> busy_{0}, polling_{0}, sleepers_{0};
  std::atomic<bool> caller_sleeps_{false};
};

// Returns this process's pool. It is never destroyed, because its workers outlive main. A forked child
// inherits no workers, so it starts a new pool.
Pool& pool() {
  static std::atomic<Pool*> shared{nullptr};
  Pool* current = shared;
  if (current && current->owner == getpid()) return *current;
  Pool* fresh = new Pool;
  if (shared.compare_exchange_strong(current, fresh)) return *fresh;
  delete fresh;
  return *current;
}

}  // namespace

void checkpoint() {
  Job* job = current_job;
  if (job && job->failed.load(std::memory_order_relaxed)) throw Cancelled();
  if (!WithoutGil::signals_are_due()) return;
  if (job)
    job->handle_signals();
  else
    WithoutGil::handle_signals();
}

void parallel_for(int threads, i64 tasks, const std::function<void(i64, int)>& body) {
  if (current_job) {  // A loop within a task belongs to that task's job and thread.
    for (i64 task = 0; task < tasks; ++task) checkpoint(), body(task, 0);
    return;
  }
  Job job{body, tasks};
  const int helpers = int(std::min<i64>(threads, tasks)) - 1;
  if (helpers <= 0)
    job.work(0);
  else if (is_recording())
    job.attempt(0, [&] { record_region(helpers + 1, tasks, body); });
  else
    pool().run(job, helpers);
  if (job.callers_error) std::rethrow_exception(job.callers_error);
  if (job.error) std::rethrow_exception(job.error);
}

void sum_blocks(int threads, const i64* offsets, i64 blocks, i64 grain, i64 size, double* out,
                const std::function<void(Piece, double*)>& add) {
  const auto pieces = cut_blocks(offsets, blocks, grain);
  // A block's first piece adds into `out`. Each later one has a slot, in cache lines of its own.
  const i64 pitch = ceil_div(size, 8) * 8;
  std::vector<i64> first_slot(blocks + 1);
  for (i64 b = 0; b < blocks; ++b) {
    const i64 rows = offsets[b + 1] - offsets[b];
    if (!rows) fill_zeros(out + b * size, size);
    first_slot[b + 1] = first_slot[b] + (rows ? (rows - 1) / grain : 0);
  }
  const i64 slots = first_slot[blocks];
  const Scratch<double> partial(slots * pitch);
  parallel_for(threads, pieces.size(), [&](i64 p, int) {
    const i64 block = pieces[p].block, number = (pieces[p].begin - offsets[block]) / grain;
    double* sums = number ? &partial[(first_slot[block] + number - 1) * pitch] : out + block * size;
    fill_zeros(sums, size);
    add(pieces[p], sums);
  });
  if (!slots || !size) return;
  // Each term was written by another core, so it costs far more than an addition.
  parallel_ranges(threads, blocks * size, grain_for(blocks * size, 16 * ceil_div(slots, blocks), 16), [&](i64 begin, i64 end) {
    for (i64 b = begin / size; b * size < end; ++b) {
      const i64 first = std::max<i64>(begin - b * size, 0), last = std::min(end - b * size, size);
      double* __restrict total = out + b * size;
      for (i64 slot = first_slot[b]; slot < first_slot[b + 1]; ++slot)
        for (i64 e = first; e < last; ++e) total[e] += partial[slot * pitch + e];
    }
  });
}

}  // namespace gs
