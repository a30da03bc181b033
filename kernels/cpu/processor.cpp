// This module says which of the kernel modules can be loaded. It is separate from them so that it can
// be compiled to run on any processor.
#include <nanobind/nanobind.h>

// Returns the instruction sets that this processor and its operating system can run, best last.
static nanobind::list instruction_sets() {
  nanobind::list names;
  names.append("baseline");
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return names;
  names.append("avx2");
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    names.append("avx512");
#endif
  return names;
}

NB_MODULE(_processor, module) { module.def("instruction_sets", instruction_sets); }
