// Runs a CUDA grid on one CPU thread, with a fibre for each CUDA thread of the current block.
//
// A fibre runs until it must wait, and a warp until all of it waits for the block, so threads are
// as far out of step as CUDA allows. Shared memory is poisoned before each block, and each array
// is moved against a page that faults when touched.
#include <link.h>
#include <setjmp.h>
#include <signal.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

#ifdef __x86_64__
// swapcontext makes a system call, which would dominate the run time.
using Context = void*;
extern "C" void switch_context(Context* from, Context* to);
asm(R"(
.text
switch_context:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi); mov (%rsi), %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
)");
static void make_context(Context& context, char* stack, std::size_t size, void (*entry)()) {
  void** top = reinterpret_cast<void**>(stack + size);
  top[-2] = reinterpret_cast<void*>(entry);
  context = top - 8;
}
#else
#include <ucontext.h>
using Context = ucontext_t;
static void switch_context(Context* from, Context* to) { swapcontext(from, to); }
static void make_context(Context& context, char* stack, std::size_t size, void (*entry)()) {
  getcontext(&context);
  context.uc_stack = {.ss_sp = stack, .ss_size = size};
  makecontext(&context, entry, 0);
}
#endif

namespace simt {

struct Index {
  unsigned x;
};
Index thread, block;

namespace {

constexpr int kWarp = 32, kMostThreads = 1024;
constexpr std::size_t kStack = 32 * 1024 + 192, kDynamicShared = 64 * 1024, kGuard = 1 << 20;
constexpr std::size_t kPage = 64 * 1024, kCanary = 256;
constexpr unsigned char kPoison = 0xFF;  // NaN as a float, -1 as an integer.

enum class State { Ready, AtWarp, AtBlock, Done };

struct Fibre {
  Context context;
  State state;
  std::uint64_t offered;
};

Fibre fibres[kMostThreads];
alignas(64) char stacks[kMostThreads][kStack];
Context scheduler;
std::uint64_t exchanged[kWarp];
int block_vote;
void (*kernel)(const std::uint64_t*);
const std::uint64_t* arguments;
sigjmp_buf escape;
const char* failure;

[[noreturn]] void fail(const char* reason) {
  failure = reason;
  siglongjmp(escape, 1);
}

void wait(State state, std::uint64_t offered) {
  Fibre& fibre = fibres[thread.x];
  fibre.state = state;
  fibre.offered = offered;
  switch_context(&fibre.context, &scheduler);
}

void start() {
  kernel(arguments);
  wait(State::Done, 0);
}

// Order 0 ascends, order 1 descends, and any other is a shuffle with that seed.
std::vector<int> sequence(int count, int order) {
  std::vector<int> items(count);
  std::iota(items.begin(), items.end(), 0);
  if (order == 1) std::reverse(items.begin(), items.end());
  if (order > 1) std::shuffle(items.begin(), items.end(), std::minstd_rand(order));
  return items;
}

void run_warp(int warp, const std::vector<int>& lanes) {
  Fibre* own = fibres + warp * kWarp;
  for (;;) {
    int waiting = 0;
    for (const int lane : lanes) {
      if (own[lane].state == State::Ready) {
        thread.x = warp * kWarp + lane;
        switch_context(&scheduler, &own[lane].context);
      }
      waiting += own[lane].state == State::AtWarp;
    }
    if (waiting == 0) return;
    if (waiting < kWarp) fail("some lanes missed a warp-wide operation");
    for (int lane = 0; lane < kWarp; ++lane) exchanged[lane] = own[lane].offered, own[lane].state = State::Ready;
  }
}

void run_block(int threads, const std::vector<int>& warps, const std::vector<int>& lanes) {
  for (int t = 0; t < threads; ++t) {
    make_context(fibres[t].context, stacks[t], kStack, start);
    fibres[t].state = State::Ready;
  }
  for (;;) {
    for (const int warp : warps) run_warp(warp, lanes);
    const auto done = std::count_if(fibres, fibres + threads, [](Fibre& f) { return f.state == State::Done; });
    if (done == threads) return;
    if (done) fail("some threads missed a barrier");
    block_vote = std::any_of(fibres, fibres + threads, [](Fibre& f) { return f.offered != 0; });
    for (int t = 0; t < threads; ++t) fibres[t].state = State::Ready;
  }
}

bool poisoned(const char* begin, std::size_t size) {
  return std::all_of(begin, begin + size, [](char byte) { return byte == char(kPoison); });
}

// Memory between two guard regions. An array lies against one of them, with poison on its other side.
class Slot {
 public:
  char* hold(const char* array, std::size_t size, bool at_end) {
    if (size + kCanary > capacity_) {
      if (base_) munmap(base_ - kGuard, capacity_ + 2 * kGuard);
      capacity_ = (size + kCanary + kPage) / kPage * kPage;
      base_ = static_cast<char*>(mmap(nullptr, capacity_ + 2 * kGuard, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) + kGuard;
      mprotect(base_, capacity_, PROT_READ | PROT_WRITE);
    }
    data_ = at_end ? base_ + capacity_ - size : base_;
    canary_ = at_end ? data_ - kCanary : data_ + size;
    std::memset(canary_, kPoison, kCanary);
    return static_cast<char*>(std::memcpy(data_, array, size));
  }
  const char* data() const { return data_; }
  bool intact() const { return poisoned(canary_, kCanary); }

 private:
  char *base_ = nullptr, *data_ = nullptr, *canary_ = nullptr;
  std::size_t capacity_ = 0;
};

struct Region {
  char* begin;
  std::size_t size;
};

// The thread-local storage of the module in which `inside` lies.
Region shared_memory(char* inside) {
  Region region{inside, 0};
  dl_iterate_phdr([](dl_phdr_info* module, std::size_t, void* found) {
    Region& region = *static_cast<Region*>(found);
    char* begin = static_cast<char*>(module->dlpi_tls_data);
    for (int h = 0; begin && h < module->dlpi_phnum; ++h) {
      const auto& header = module->dlpi_phdr[h];
      if (header.p_type == PT_TLS && begin <= region.begin && region.begin < begin + header.p_memsz)
        return region = {begin, header.p_memsz}, 1;
    }
    return 0;
  }, &region);
  return region;
}

void run_grid(int blocks, int threads, char* dynamic, std::size_t dynamic_size, int order) {
  const Region shared = shared_memory(dynamic);
  const auto warps = sequence(threads / kWarp, order), lanes = sequence(kWarp, order);
  char* unused = dynamic + std::min(dynamic_size + kCanary, kDynamicShared);
  for (const int number : sequence(blocks, order)) {
    block.x = number;
    std::memset(shared.begin, kPoison, unused - shared.begin);
    std::memset(dynamic + kDynamicShared, kPoison, shared.begin + shared.size - dynamic - kDynamicShared);
    run_block(threads, warps, lanes);
    if (!poisoned(dynamic + dynamic_size, unused - dynamic - dynamic_size))
      fail("a write past the end of dynamic shared memory");
  }
}

}  // namespace

int synchronize_block(int predicate) {
  wait(State::AtBlock, predicate);
  return block_vote;
}

const std::uint64_t* exchange(unsigned mask, std::uint64_t value) {
  if (mask != ~0u) fail("partial warp masks are not emulated");
  wait(State::AtWarp, value);
  return exchanged;
}

// sizes[a] is an array's bytes, or -1 for a scalar or null. Returns null, or what went wrong.
extern "C" const char* launch(void (*entry)(const std::uint64_t*), int blocks, int threads,
                              char* dynamic, std::size_t dynamic_size, int order, int count,
                              const std::uint64_t* values, const std::int64_t* sizes,
                              const bool* written) {
  static Slot slots[32];
  static std::uint64_t moved[32];
  for (int a = 0; a < count; ++a)
    moved[a] = sizes[a] < 0 ? values[a]
        : std::uint64_t(slots[a].hold(reinterpret_cast<char*>(values[a]), sizes[a], order != 1));
  kernel = entry, arguments = moved, failure = nullptr;

  // SIGILL and SIGTRAP come from the bounds checks of fixed-size arrays.
  constexpr int signals[] = {SIGSEGV, SIGBUS, SIGILL, SIGTRAP};
  struct sigaction trap = {}, previous[4];
  trap.sa_handler = [](int) { fail("an access out of bounds"); };
  for (int s = 0; s < 4; ++s) sigaction(signals[s], &trap, &previous[s]);
  if (!sigsetjmp(escape, 1)) run_grid(blocks, threads, dynamic, dynamic_size, order);
  for (int s = 0; s < 4; ++s) sigaction(signals[s], &previous[s], nullptr);

  for (int a = 0; a < count && !failure; ++a) {
    if (sizes[a] < 0) continue;
    if (!slots[a].intact()) return "a write out of bounds";
    if (written[a]) std::memcpy(reinterpret_cast<char*>(values[a]), slots[a].data(), sizes[a]);
  }
  return failure;
}

}  // namespace simt
