"""What the CUDA path costs, counted and not timed: python -m bench.cuda_counts. Needs no GPU."""

import numpy as np

import gpusketch as gs
from examples.planted_graph import planted_graph
from gpusketch.backends.cuda import kernels, runtime
from tests.cuda import nvrtc, stand_in

# One multiprocessor of sm_80: registers, shared bytes and threads.
REGISTERS, SHARED, THREADS = 65536, 164 * 1024, 2048


def print_kernels() -> None:
    print("| kernel | registers | static shared bytes | occupancy |\n|---|---|---|---|")
    for file, names in kernels.KERNELS.items():
        code = kernels.source(file)
        report = nvrtc.resources(code, tuple(kernels.instantiations(file)), 80)
        for kernel in names:
            used = next(found for name, found in report.items() if name.partition("<")[0] == kernel)
            shared = used["shared"] + kernels.SHARED_BYTES * ("dynamic_shared" in code) + 1024
            by_registers = REGISTERS // (-(-used["registers"] // 8) * 8 * kernels.THREADS)
            blocks = min(by_registers, SHARED // shared, THREADS // kernels.THREADS)
            print(
                f"| `{kernel}` | {used['registers']} | {used['shared']} | "
                f"{blocks * kernels.THREADS / THREADS:.0%} |"
            )


def print_jobs() -> None:
    stand_in.install()
    host = planted_graph(600, 6000, community_size=60)
    graph, undirected = map(runtime.to_device, (host, (host + host.T).tocsr()))
    rng, labels = np.random.default_rng(0), np.arange(600) % 10
    points = runtime.to_device(np.float32(rng.standard_normal((600, 20)) + 3 * np.eye(20)[labels]))
    jobs = {
        "randomized_svd": lambda: gs.randomized_svd(graph, 6, n_iter=4, random_state=0),
        "clustered_svd, symmetric": lambda: gs.clustered_svd(
            undirected, 4, labels=labels, random_state=0
        ),
        "clustered_svd, directed": lambda: gs.clustered_svd(
            graph, 4, labels=labels, random_state=0
        ),
        "sampled_svd": lambda: gs.sampled_svd(graph, 2, random_state=0),
        "sparsify": lambda: gs.sparsify(points, 0.1, random_state=0),
        "KMeans, 3 starts of 5 steps": lambda: gs.KMeans(
            10, n_init=3, max_iter=5, tol=0, random_state=0
        ).fit(points),
        "SpectralClustering": lambda: gs.SpectralClustering(10, n_init=1, random_state=0).fit(
            points
        ),
    }
    events = [
        "launches",
        "operations",
        "synchronisations",
        "uploads",
        "bytes uploaded",
        "bytes downloaded",
    ]
    print(f"\n| job | {' | '.join(events)} |\n{'|---' * 7}|")
    for name, job in jobs.items():
        stand_in.machine.counts.clear()
        job()
        print(
            f"| {name} | {' | '.join(f'{stand_in.machine.counts[event]:,}' for event in events)} |"
        )


if __name__ == "__main__":
    print_kernels()
    print_jobs()
