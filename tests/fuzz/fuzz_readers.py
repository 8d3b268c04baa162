"""Fuzz one reader with atheris, outside CI: `python -m tests.fuzz.fuzz_readers READER FOLDER [libFuzzer's options]`.

It runs for ten minutes within 1 GB. FOLDER keeps the corpus, and any input that crashed or took too long.
"""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["opftird", "brukeropus"]):
    import opftird.formats.opus  # noqa: F401 - it would otherwise be loaded later, without instrumentation.
    from tests.formats.samples import seeds
    from tests.fuzz.targets import TARGETS


def keeping_signature(reader):
    """Restore the bytes by which the format is known, so that the ten minutes go to this reader."""
    seed = seeds()[reader][0]
    start, stop = {"midcol": (10, 16), "scan": (0, 8), "opus": (0, 4), "jcamp": (0, 7), "omnic": (0, 18)}.get(
        reader, (0, 0)
    )

    def target(content):
        content = content[:start] + seed[start:stop] + content[stop:]
        if reader == "spc" and len(content) > 1:
            content = content[:1] + bytes([0x4B + content[1] % 3]) + content[2:]
        TARGETS[reader](content)

    return target


def main(reader, folder, *options):
    corpus = Path(folder, reader)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()[reader]):
        (corpus / f"seed{number}").write_bytes(seed)
    limits = ["-max_total_time=600", "-rss_limit_mb=1024", "-malloc_limit_mb=1024", "-timeout=60", "-max_len=4096"]
    report = ["-print_final_stats=1", f"-artifact_prefix={corpus}-"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, *report, *options], keeping_signature(reader))
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
