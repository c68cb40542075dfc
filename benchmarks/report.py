"""What the benchmarks share: their options, Markdown tables and pictures."""

import argparse
import os
import platform
import sys
from importlib import metadata
from pathlib import Path

import jax
import psutil

from benchmarks.isolation import Failure, measure


def parser(description, *, pictures=False, data=False):
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    if pictures:
        found.add_argument(
            "--images", type=Path, default=Path("docs/images"), help="the folder for pictures"
        )
    if data:
        found.add_argument("--data", type=Path, help="a folder that holds the model files")
    return found


def machine(packages=()):
    versions = ", ".join(map(_version, ["jax", *packages]))
    cores = f"{psutil.cpu_count()} logical cores"
    return f"{_processor()} with {cores}: Python {platform.python_version()}, {versions}."


def print_machine(options, packages=()):
    # In a child, so that this process never takes a GPU's memory from the measurements.
    devices = measure(_devices, limit=120)
    print(f"{machine(['jaxleap', *packages])} JAX devices: {shown(devices)}.")
    if os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        print("JAX_COMPILATION_CACHE_DIR is set, so compile times may be too low.")
    if options.quick:
        print("This is a quick run: its figures mean little.")


def _devices():
    return f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    # The width of its vectors changes jaxleap's speed severalfold.
    flags = {flag for line in lines if line.startswith("flags") for flag in line.split()}
    vectors = [
        label for flag, label in {"avx512f": "AVX-512", "avx2": "AVX2"}.items() if flag in flags
    ]
    return f"{name} ({vectors[0]})" if vectors else name


def _version(package):
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def note(message):
    """Progress goes to standard error, which leaves standard output as Markdown."""
    print(message, file=sys.stderr, flush=True)


def print_table(title, header, rows, caption=""):
    print(f"\n## {title}\n")
    if caption:
        print(f"{caption}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = [shown(cell).replace("|", "/") for cell in row]
        print(f"| {' | '.join(cells + [''] * (len(header) - len(cells)))} |", flush=True)


def shown(value):
    return value.reason if isinstance(value, Failure) else str(value)


def figures(value):
    """Three significant figures, or the nearest whole number, with no exponent."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds):
    units = [("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)]
    name, size = next((unit for unit in units if seconds >= unit[1]), units[-1])
    return f"{figures(seconds / size)} {name}"


def verdict(holds):
    return "yes" if holds else "**no**"


def save_picture(figure, folder, name):
    from PIL import Image

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=100)
    # A palette makes the file a third of the size.
    Image.open(folder / name).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        folder / name, optimize=True
    )
    print(f"\nWrote {folder / name}.")
