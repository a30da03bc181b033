"""The tests' options."""


def pytest_addoption(parser):
    parser.addoption("--device", help="run on this device only")
