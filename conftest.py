"""Options shared by the tests and the benchmarks."""


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this device only")
