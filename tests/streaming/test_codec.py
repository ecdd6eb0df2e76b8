import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.streaming import codec, framing
from cosim.streaming.codec import Configuration, Malformed, Signal, Station
from cosim.streaming.framing import Packet, Splitter

SAMPLES = Path(__file__).parents[3] / "shared" / "samples" / "c37118"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="other people's samples are not here")


def decoded(data):
    splitter = Splitter()
    packets = [
        packet for start in range(0, len(data), 1000) for packet in splitter.feed(data[start : start + 1000])
    ]
    assert splitter.damaged == 0
    configuration = Configuration.decode(next(p for p in packets if p.kind == framing.CONFIGURATION_2).body)
    return configuration, [configuration.decode_data(p.body) for p in packets if p.kind == framing.DATA]


@needs_samples
def test_four_pmus_in_one_frame():
    configuration, frames = decoded((SAMPLES / "c37118_4in1_cfg2_plus_300_frames.bin").read_bytes())
    assert [len(station.phasors) for station in configuration.stations] == [3, 14, 14, 14] and len(
        frames
    ) == 300
    assert all(np.isfinite(values).all() for frame in frames for _, values in frame)


@needs_samples
def test_a_capture_of_one_pmu():
    capture, position, payload = (SAMPLES / "C37.118_1PMU_TCP.pcap").read_bytes(), 24, b""
    while position < len(capture):
        (length,) = struct.unpack_from("<I", capture, position + 8)
        ip, position = capture[position + 30 : position + 16 + length], position + 16 + length
        tcp = ip[(ip[0] & 15) * 4 : int.from_bytes(ip[2:4])]
        payload += tcp[(tcp[12] >> 4) * 4 :] if int.from_bytes(tcp[:2]) == 4712 else b""
    configuration, frames = decoded(payload)
    values = np.array([frame[0][1] for frame in frames])
    assert (configuration.time_base, configuration.rate, len(frames)) == (16777215, 50, 252)
    np.testing.assert_allclose(np.hypot(values[:, 0], values[:, 1]), 100e3, rtol=0.01)
    np.testing.assert_allclose(values[:, -2], 50, atol=0.1)


@needs_samples
def test_the_standards_own_examples():
    lines = (line.split() for line in (SAMPLES / "c37118_pypmu_frames.txt").read_text().splitlines())
    frames = {name.removesuffix("_hex_string"): bytes.fromhex(text) for name, text in lines}
    for suffix, stations in (("", 1), ("_multi", 2)):
        blocks = decoded(frames[f"cfg{suffix}"] + frames[f"data{suffix}"])[1][0]
        # Annex D: 134 kV at 0°, 500 A, 62.5 Hz and three analog values.
        assert len(blocks) == stations
        assert blocks[-1][1][[0, 1, 6, 8, 10, 11, 12]] == pytest.approx(
            [134e3, 0, 500, 62.5, 100, 1000, 10000], rel=1e-3
        )
    header, command = Splitter().feed(frames["hf"] + frames["cf"])
    assert header.body.startswith(b"Hello") and command.body == framing.ON.to_bytes(2)


names = st.text("abcXYZ09._-", min_size=1, max_size=16)
signals = st.lists(st.builds(Signal, names, st.integers(0, 1), st.integers(1, 2**23 - 1)), max_size=4).map(
    tuple
)
stations = st.builds(
    Station,
    names,
    st.integers(1, 65534),
    st.integers(0, 15),
    signals,
    signals,
    st.integers(0, 2),
    st.sampled_from([50, 60]),
)
packets = st.builds(
    Packet,
    st.integers(0, 5),
    st.integers(0, 65535),
    st.integers(0, 2**32 - 1),
    st.integers(0, 2**24 - 1),
    st.binary(max_size=60),
)


@given(
    st.lists(stations, min_size=1, max_size=3).map(tuple),
    st.integers(-60, 240).filter(bool),
    st.integers(0, 2**32),
)
def test_round_trip(members, rate, seed):
    configuration, random = Configuration(members, rate), np.random.default_rng(seed)
    assert Configuration.decode(configuration.encode()) == configuration
    blocks = []
    for station in members:
        scale, offset, _ = station.scaling
        values = random.integers(0, 30000, len(scale)) * scale + offset
        values[-1] = np.nan
        blocks.append((codec.PMU_ERROR, values))
    for (status, sent), (heard, values) in zip(
        blocks, configuration.decode_data(configuration.encode_data(blocks)), strict=True
    ):
        assert heard == status
        np.testing.assert_allclose(values, sent, rtol=1e-6)


@given(
    st.lists(st.tuples(st.binary(max_size=30).map(lambda junk: b"\xaa" + junk), packets), max_size=5),
    st.integers(1, 50),
)
def test_every_sound_frame_is_found_among_arbitrary_bytes(parts, piece):
    data, splitter = b"".join(junk + packet.encode() for junk, packet in parts), Splitter()
    found = [
        packet
        for start in range(0, len(data), piece)
        for packet in splitter.feed(data[start : start + piece])
    ]
    assert found == [packet for _, packet in parts] and splitter.damaged == len(parts)


@given(st.binary(max_size=200))
def test_arbitrary_bytes_are_a_configuration_or_are_refused(body):
    try:
        configuration = Configuration.decode(body)
    except Malformed:
        return
    assert len(configuration.encode()) == len(body)


@pytest.mark.parametrize("byte", [2, 3, 20])
def test_a_bad_length_or_checksum_costs_one_frame(byte):
    frames = [bytearray(Packet(framing.DATA, 1, second, 0, bytes(20)).encode()) for second in range(3)]
    frames[1][byte] ^= 0x40
    splitter = Splitter()
    assert [packet.second for frame in frames for packet in splitter.feed(bytes(frame))] == [0, 2]
    assert splitter.damaged == 1
