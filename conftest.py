"""Options shared by the tests and the benchmarks."""


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this device only")
    parser.addoption("--without-avx512", action="store_true", help="benchmark the AVX2 kernels")
