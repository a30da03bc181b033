// MKL and oneDAL ask these whether the processor is Intel's, and otherwise leave their widest
// kernels unused. The benchmarks preload this file, so that no peer is slowed by the machine's maker.
extern "C" int mkl_serv_intel_cpu() { return 1; }
extern "C" int mkl_serv_intel_cpu_true() { return 1; }
bool daal_check_is_intel_cpu() { return true; }
