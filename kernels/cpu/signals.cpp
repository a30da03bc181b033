// The GIL and signal handling that signals.h declares.
#include "signals.h"

#include <pthread.h>
#include <time.h>
#include <unistd.h>

#include <atomic>

#include "binding.h"

namespace gs {
namespace {

// The time between checks for signals. A check may wait 5 ms for a busy thread to give up the GIL,
// so this bounds that cost at 5%, while Ctrl-C still feels immediate.
std::atomic<int> interval_milliseconds{100};

// Python runs signal handlers only on its main thread, so no other thread takes the GIL to check.
std::atomic<unsigned long> main_thread{0};

// The innermost kernel call on this thread. It stays null on every thread but the main one.
thread_local WithoutGil* current_call = nullptr;

i64 milliseconds() {
  timespec now;
#ifdef CLOCK_MONOTONIC_COARSE
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);  // It is cheaper to read, and precise enough.
#else
  clock_gettime(CLOCK_MONOTONIC, &now);
#endif
  return i64(now.tv_sec) * 1000 + now.tv_nsec / 1'000'000;
}

// Takes the GIL back. Before 3.14, Python calls pthread_exit on a daemon thread that asks for the GIL
// during shutdown. That unwinds the stack, which aborts the process at the first noexcept frame.
// The thread sleeps here until the process ends instead, as it does in later Pythons.
__attribute__((noinline)) void take_gil(PyThreadState* state) {
  struct SleepIfUnwound {
    bool returned = false;
    ~SleepIfUnwound() {
      while (!returned) pause();
    }
  } guard;
  PyEval_RestoreThread(state);
  guard.returned = true;
}

// Sets the time between checks and returns the earlier setting. Tests set it to zero, so that every
// checkpoint checks.
int set_signal_interval(int milliseconds) { return interval_milliseconds.exchange(milliseconds); }

}  // namespace

WithoutGil::WithoutGil() : outer_(current_call), next_check_(0) {
  if (PyThread_get_thread_ident() == main_thread) {
    current_call = this;
    next_check_ = milliseconds() + interval_milliseconds;
  }
  state_ = PyEval_SaveThread();
}

WithoutGil::~WithoutGil() {
  current_call = outer_;
  take_gil(state_);
}

bool WithoutGil::signals_are_due() { return current_call && milliseconds() >= current_call->next_check_; }

void WithoutGil::handle_signals() {
  struct Release {
    WithoutGil& call;
    ~Release() {
      call.state_ = PyEval_SaveThread();
      call.next_check_ = milliseconds() + interval_milliseconds;
    }
  };
  take_gil(current_call->state_);
  const Release release{*current_call};
  if (PyErr_CheckSignals() != 0) throw nb::python_error();
}

void bind_signals(nb::module_& module) {
  main_thread = nb::cast<unsigned long>(nb::module_::import_("threading").attr("main_thread")().attr("ident"));
  // The thread that forks becomes the child's main thread.
  pthread_atfork(nullptr, nullptr, [] { main_thread = (unsigned long)pthread_self(); });
  module.def("_set_signal_interval", set_signal_interval);
}

}  // namespace gs
