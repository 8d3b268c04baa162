"""Whatever bytes of the ledger are spoilt, opening it gives back every record and every file."""

import random
from datetime import timedelta

from opftird.record import Air, Reason, Record
from opftird.records.reading import read_records
from opftird.records.recovery import open_or_recover
from opftird.site.loader import load_site
from tests.service.rig import START, Rig


def spoil(content, choice):
    spoilt = bytearray(content)
    # Most of a small ledger is empty room, so aim at bytes that are in use. The version has a test of its own.
    at = choice.choice([index for index in range(64, len(content)) if content[index]])
    length = min(choice.choice([1, 1, 1, 8, 512]), len(content) - at)
    spoilt[at : at + length] = choice.choice([bytes(length), choice.randbytes(length)])
    return spoilt


def test_no_damage_to_the_ledger_reaches_a_record_or_a_file(tmp_path):
    rig = Rig(tmp_path)
    layout = load_site(rig.config).layout
    rig.output.mkdir()
    writer = open_or_recover(rig.output, layout)
    air, reasons = Air(12.5, 880), (Reason("noise", "nli 2 is over 1.3"),)
    records = [
        Record(START + timedelta(minutes=n), f"{n}.spc", **({"air": air} if n % 4 else {"reasons": reasons}))
        for n in range(20)
    ]
    for record in records:
        writer.add(record.source, record)
    writer.commit()
    writer.close()
    whole, sound = rig.files(), (rig.output / "ledger.sqlite").read_bytes()

    recoveries = 0
    for seed in range(60):
        for path in rig.output.glob("ledger.sqlite*"):
            path.unlink()
        (rig.output / "ledger.sqlite").write_bytes(spoil(sound, random.Random(seed)))
        writer = open_or_recover(rig.output, layout)
        assert not any(writer.is_new(record.source, record.time_utc, record.source) for record in records), seed
        writer.close()
        assert rig.files() == whole, seed
        assert list(read_records(rig.output)) == records, seed
        recoveries += any(rig.output.glob("*damaged*"))
    assert recoveries > 30
