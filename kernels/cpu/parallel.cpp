// A pool whose idle workers soon sleep. OpenMP's spin for long, and take cores from BLAS.
#include "parallel.h"

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>

namespace gs {
namespace {

struct Job {
  const std::function<void(i64, int)>& body;
  const i64 tasks;
  std::atomic<i64> next{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error{};

  void work(int worker) {
    try {
      for (i64 task; (task = next++) < tasks;) body(task, worker);
    } catch (...) {
      next = tasks;
      if (!failed.exchange(true)) error = std::current_exception();
    }
  }
};

// Waking a thread takes longer than many kernels do, so a wait begins by polling, briefly.
template <class Ready> void poll(Ready ready) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(400);
  while (!ready() && std::chrono::steady_clock::now() < deadline) std::this_thread::yield();
}

class Pool {
 public:
  const pid_t owner = getpid();

  void run(Job& job, int helpers) {
    std::unique_lock turn(in_use_, std::try_to_lock);
    if (!turn) return job.work(0);  // Another caller's job already fills the cores.
    std::unique_lock lock(mutex_);
    for (; workers_ < helpers; ++workers_) std::thread([this] { serve(); }).detach();
    job_ = &job;
    vacancies_ = helpers;
    lock.unlock();
    for (int h = 0; h < helpers; ++h) hiring_.notify_one();
    job.work(0);
    lock.lock();
    vacancies_ = 0;
    lock.unlock();
    poll([&] { return busy_ == 0; });
    lock.lock();
    finished_.wait(lock, [&] { return busy_ == 0; });
  }

 private:
  void serve() {
    std::unique_lock lock(mutex_);
    for (;;) {
      hiring_.wait(lock, [&] { return vacancies_ > 0; });
      const int worker = vacancies_--;
      ++busy_;
      lock.unlock();
      job_->work(worker);
      lock.lock();
      if (--busy_ == 0) finished_.notify_one();
      lock.unlock();
      poll([&] { return vacancies_ > 0; });
      lock.lock();
    }
  }

  std::mutex in_use_, mutex_;
  std::condition_variable hiring_, finished_;
  Job* job_ = nullptr;
  int workers_ = 0;
  std::atomic<int> vacancies_{0}, busy_{0};  // Changed only under the mutex.
};

// Never destroyed, as its workers outlive main. A forked child has none of them and starts anew.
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

void parallel_for(int threads, i64 tasks, const std::function<void(i64, int)>& body) {
  Job job{body, tasks};
  const int helpers = int(std::min<i64>(threads, tasks)) - 1;
  if (helpers > 0)
    pool().run(job, helpers);
  else
    job.work(0);
  if (job.error) std::rethrow_exception(job.error);
}

}  // namespace gs
