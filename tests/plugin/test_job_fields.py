import pytest

from upmrd.plugin import parse_count, parse_gpus, parse_seconds


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1-02:30:00", 95_400), ("2:30:00", 9000), ("30:05.250", 1805), ("0:00", 0), ("UNLIMITED", None)],
)
def test_lengths(text, seconds):
    assert parse_seconds(text) == seconds


@pytest.mark.parametrize(("text", "count"), [("48", 48), ("1.50K", 1536), ("2M", 2**21)])
def test_counts(text, count):
    assert parse_count(text) == count


@pytest.mark.parametrize("text", ["", "-1", "nan", "4-8"])
def test_what_is_no_count_is_refused(text):
    with pytest.raises(ValueError, match="is not a count"):
        parse_count(text)


@pytest.mark.parametrize(
    ("text", "gpus"),
    [
        ("cpu=8,gres/gpu:a100=2,gres/gpu=2,node=1", 2),
        ("gres/gpu=3,gres/gpu:a100=2", 3),
        ("gres/gpu:a100=2,gres/gpu:1g.5gb=1", 3),
        ("gres/gpu=1K", 1024),
        ("cpu=8,gres/gpumem=4G,gres/gpuutil=90,gres/shard=2", 0),
        ("", 0),
    ],
)
def test_gpus(text, gpus):
    assert parse_gpus(text) == gpus
