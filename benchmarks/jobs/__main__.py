"""Jobs: what the engine adds to the work, and how far it scales. Each part takes a few minutes.

throughput    a scan as a job, against its stage in bare processes
scale         the driver's time and memory, as the rows grow
listing       a million objects on a stand-in for S3
dispatch      a simulation of the driver with 1,000 workers
accelerator   a simulation of one worker with a GPU
marking       what marking adds to the plain pipeline's time
"""

import statistics
from functools import partial

from benchmarks.jobs.listing import measure_listing
from benchmarks.jobs.scale import measure_scale
from benchmarks.jobs.throughput import measure_throughput
from benchmarks.support.latents import seeded_key
from benchmarks.support.running import Part, Targets, command_line, run, timed
from benchmarks.support.simulated_cluster import measure_dispatch
from benchmarks.support.simulated_gpu import measure_accelerator
from prcwm import Watermarker, sample_latent

PROMPTS = ["a red desert", "a green forest", "snowy mountains", "the sea at dusk"]
ROUNDS = 5
MOST_ADDED = 0.01


def measure_marking() -> Targets:
    """The demo model is the hard case, since SD2.1 spends far longer on each image.

    Whole runs differ by more than marking adds, so the added step is timed by itself.
    """
    key = seeded_key(0)
    marker = Watermarker(key, "demo", device="cpu")
    ratios = []
    for _ in range(ROUNDS):
        plain = timed(lambda: marker.pipeline(PROMPTS, guidance_scale=marker.guidance))
        marking = timed(lambda: [sample_latent(key, message=b"a message") for _ in PROMPTS])
        ratios.append(marking / plain)
    added = statistics.median(ratios)
    return {f"marking adds {added:.3%}; limit {MOST_ADDED:.0%}": added < MOST_ADDED}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--uploads", type=int, default=1024, help="that `accelerator` scans")
    args = parser.parse_args()
    parts: dict[str, Part] = {
        "throughput": measure_throughput,
        "scale": measure_scale,
        "listing": measure_listing,
        "dispatch": measure_dispatch,
        "accelerator": partial(measure_accelerator, args.uploads),
        "marking": measure_marking,
    }
    run(parts, args.parts)


if __name__ == "__main__":
    main()
