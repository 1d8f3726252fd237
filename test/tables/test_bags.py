"""ROS 2 bags, written by rosbags, as tables."""

import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from cell import arm
from support import read_csv

from flexkin_ros import FlexkinWarning, InputError
from flexkin_ros.description.loading import revise
from flexkin_ros.identification.sensor_log import read_sensor_log
from flexkin_ros.sensing import bag_log
from flexkin_ros.sensing.logs import open_log
from flexkin_ros.simulation.replay_log import read_log

rosbag2 = pytest.importorskip("rosbags.rosbag2")
typesys = pytest.importorskip("rosbags.typesys")

TYPES = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
STATE = "sensor_msgs/msg/JointState"
ARM = revise(arm(), {"sensors": {"tilt": {"joint": "j2"}}})


def record(path, messages, storage="MCAP", topics=("/joint_states",)):
    """Each message is its stamp and its positions by name; it arrives k ms after 100 s."""
    new, nothing = TYPES.types, np.zeros(0)
    with rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage]) as writer:
        for topic in topics:
            connection = writer.add_connection(topic, STATE, typestore=TYPES)
            for k, (time, joints) in enumerate(messages):
                stamp = new["builtin_interfaces/msg/Time"](*divmod(round(time * 1e9), 10**9))
                values = np.array([value for value in joints.values() if value is not None], float)
                header = new["std_msgs/msg/Header"](stamp, "")
                message = new[STATE](header, list(joints), values, nothing, nothing)
                writer.write(connection, 10**11 + k * 10**6, TYPES.serialize_cdr(message, STATE))
    return path


def read(path, topic=None):
    return open_log(path, ARM, topic).whole().stack(["time", "j1", "j2", "tilt"])


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_joints_in_any_order_among_others_by_folder_or_by_file(tmp_path, storage):
    messages = [(0, {"j1": 1, "j2": 0, "grip": 9}), (0.5, {"tilt": 3, "j2": 1, "j1": 2})]
    bag, expected = record(tmp_path / "bag", messages, storage), [[0, 1, 0, np.nan], [0.5, 2, 1, 3]]
    for path in (bag, *bag.iterdir()):
        np.testing.assert_array_equal(read(path), expected)
    (bag / "metadata.yaml").unlink()
    with pytest.warns(FlexkinWarning, match="cut short"):
        np.testing.assert_array_equal(read(bag), expected)


def test_joints_split_over_messages_are_brought_to_one_stamp(tmp_path, monkeypatch):
    monkeypatch.setattr(bag_log, "CHUNK_ROWS", 50)
    messages = []
    for time in np.arange(200) * 0.01:
        messages += [(time, {"j2": -time / 2}), (time, {"j1": time})]
        if not 1 < time < 1.5:  # this one is stamped apart, wraps at pi, and falls silent
            messages.append((time + 0.004, {"tilt": np.angle(np.exp(1j * (2.8 + time + 0.004)))}))
    time, j1, j2, tilt = read(record(tmp_path / "bag", messages * 2)).T
    np.testing.assert_allclose([time, j1, -2 * j2], [np.tile(np.arange(200) * 0.01, 2)] * 3)
    silent = (time < 0.015) | ((time > 1.005) & (time < 1.505))
    assert np.isnan(tilt[:200]).tolist() == silent[:200].tolist()
    assert np.isnan(tilt[silent]).all() and not np.isnan(tilt[210:300]).any()
    silent = np.isnan(tilt)
    np.testing.assert_allclose(np.exp(1j * tilt[~silent]), np.exp(1j * (2.8 + time[~silent])))


def test_zero_stamps_a_prefix_and_malformed_messages(tmp_path):
    messages = [(0, {"arm/j1": 1, "arm/j2": value}) for value in (0.2, None, 0.3)]
    with pytest.warns(FlexkinWarning, match="left out 1 messages"):
        found = read(record(tmp_path / "bag", messages))
    assert found[:, :3].tolist() == [[100, 1, 0.2], [100.002, 1, 0.3]]


def test_the_topic_of_the_readings_is_found_or_asked_for(tmp_path):
    messages, others = [(1, {"j1": 1, "j2": 2})], ["/joint_commands", "/model/joint_states"]
    assert len(read(record(tmp_path / "one", messages, topics=["/joint_states", *others]))) == 1
    two = record(tmp_path / "two", messages, topics=["/a/joint_states", "/b/joint_states"])
    assert len(read(two, "b/joint_states")) == 1
    with pytest.raises(InputError, match="--topic among /a/joint_states, /b/joint_states"):
        read(two)


@pytest.mark.parametrize(
    ("joints", "message"),
    [
        ({"j1": 1, "elbow": 2}, "no positions of j2; it has: j1, elbow"),
        ({"l_j1": 1, "l_j2": 1, "r_j1": 1, "r_j2": 1}, "prefixes l_, r_"),
        ({"j1": 90, "j2": 1}, "message 1: j1 is 90"),
    ],
)
def test_a_bag_that_does_not_fit_names_the_cause(tmp_path, joints, message):
    with pytest.raises(InputError, match=message):
        read(record(tmp_path / "bag", [(1, joints)]))


def test_a_wrong_unit_is_found_after_the_first_chunk_but_a_glitch_passes(tmp_path, monkeypatch):
    monkeypatch.setattr(bag_log, "CHUNK_ROWS", 50)
    messages = ramp(152)
    messages[70][1]["j1"] = messages[151][1]["j1"] = 90
    assert len(read(record(tmp_path / "glitch", messages))) >= 149
    for _, joints in messages[120:]:
        joints["j2"] = 45
    with pytest.raises(InputError, match="message 121: j2 is 45, too large for the rad"):
        read(record(tmp_path / "degrees", messages))


@pytest.mark.filterwarnings("always::flexkin_ros.FlexkinWarning")
@pytest.mark.parametrize("repeats", [True, False])
def test_estimate_warns_of_repeated_stamps_but_not_of_split_messages(flexkin, tmp_path, repeats):
    messages = []
    for k in range(20):
        time = 1 + 0.01 * (k // 2 if repeats else k)
        messages += [(time, {"j3": -0.4, "j4": 0.2}), (time, {"j1": 0.1, "j2": 0.5})]
    bag = record(tmp_path / "bag", messages)
    status, _, err = flexkin("estimate", "cobra", bag, "-o", tmp_path / "out.csv")
    assert status == 0
    assert ("many rows repeat the time" in err) == repeats


def test_every_reader_of_logs_refuses_a_topic_for_a_table(tmp_path):
    table = tmp_path / "log.csv"
    table.write_text("time,j1,j2\n0,0,0\n1,0,0\n")
    with pytest.raises(InputError, match="--topic is for ROS 2 bags"):
        read_log(table, ARM, topic="states")
    with pytest.raises(InputError, match="--topic is for ROS 2 bags"):
        read_sensor_log(ARM, table, topic="states")


def test_a_damaged_bag_is_refused(tmp_path):
    (tmp_path / "a.mcap").write_bytes(b"\x89MCAP0\r\n cut short")
    with pytest.raises(InputError, match=r"not a readable ROS 2 bag.*mcap recover"):
        read(tmp_path / "a.mcap")


def ramp(count, first=0):
    return [(k / 100, {"j1": k / 1000, "j2": 1 - k / 2000}) for k in range(first, first + count)]


def rows_salvaged(path):
    """How many rows of a ramp are read. They must be its first ones, unchanged."""
    with pytest.warns(FlexkinWarning, match="read as far as it goes"):
        found = read(path)
    count = np.arange(len(found))
    np.testing.assert_allclose(
        found[:, :3].T, [count / 100, count / 1000, 1 - count / 2000], atol=1e-12
    )
    return len(found)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("tail", [b"", bytes(5000)], ids=["cut", "zeros"])
def test_a_file_that_ends_anywhere_is_read_up_to_there(tmp_path, storage, tail):
    bag = record(tmp_path / "bag", ramp(600), storage)
    (bag / "metadata.yaml").unlink()
    (file,) = bag.iterdir()
    whole = file.read_bytes()
    counts = []
    for share in (0.6, 0.7, 0.999):
        file.write_bytes(cut := whole[: int(share * len(whole))] + tail)
        counts.append(rows_salvaged(bag))
        assert [path.read_bytes() for path in bag.iterdir()] == [cut]
    assert 100 < counts[0] < counts[1] < counts[2] and counts[2] > 500


@pytest.mark.parametrize("compression", ["lz4", "zstd"])
def test_a_compressed_chunk_that_is_cut_short_gives_its_whole_blocks(tmp_path, compression):
    (file,) = record(tmp_path / "bag", ramp(2500)).glob("*.mcap")
    whole = file.read_bytes()
    start = 17 + struct.unpack_from("<Q", whole, 9)[0]
    while whole[start] != 6:  # to the only chunk
        start += 9 + struct.unpack_from("<Q", whole, start + 1)[0]
    content = whole[start + 49 : start + 9 + struct.unpack_from("<Q", whole, start + 1)[0]]
    library = pytest.importorskip({"lz4": "lz4.frame", "zstd": "zstandard"}[compression])
    packed = library.compress(content)
    body = struct.pack("<QQQII", 0, 0, len(content), 0, len(compression)) + compression.encode()
    body += struct.pack("<Q", len(packed)) + packed
    file.write_bytes(whole[:start] + struct.pack("<BQ", 6, len(body)) + body[:-100])
    assert 1000 < rows_salvaged(file) < 2500


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_split_recording_is_read_in_order_though_its_last_file_is_empty(tmp_path, storage):
    (tmp_path / "bag").mkdir()
    for part, number in enumerate([2, 9, 10]):
        (file,) = record(tmp_path / str(part), ramp(5, 5 * part), storage).glob(f"{part}*")
        file.rename(tmp_path / f"bag/run_{number}{file.suffix}")
    (tmp_path / f"bag/run_11{file.suffix}").touch()
    assert rows_salvaged(tmp_path / "bag") == 15


def test_messages_that_are_still_in_sqlites_log_are_read(tmp_path):
    (file,) = record(tmp_path / "bag", ramp(20), "SQLITE3").glob("*.db3")
    with closing(sqlite3.connect(file, isolation_level=None)) as recorder:
        late = recorder.execute("SELECT * FROM messages WHERE id > 5").fetchall()
        recorder.execute("DELETE FROM messages WHERE id > 5")
        recorder.execute("PRAGMA journal_mode = WAL")
        recorder.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", late)
        crashed = shutil.copytree(tmp_path / "bag", tmp_path / "crashed")
    assert rows_salvaged(crashed / file.name) == 20


def test_estimate_gives_a_bag_the_same_rows_as_a_table(flexkin, tmp_path):
    joints = {"j1": 0.1, "j2": 0.5, "j3": -0.4, "j4": 0.2}
    record(tmp_path / "bag", [(1.5, joints), (1.75, joints)])
    (tmp_path / "log.csv").write_text("time,j1,j2,j3,j4\n1.5,.1,.5,-.4,.2\n1.75,.1,.5,-.4,.2\n")
    for log, output in ("bag", "a.csv"), ("log.csv", "b.csv"):
        assert flexkin("estimate", "cobra", tmp_path / log, "-o", tmp_path / output)[0] == 0
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    assert read_csv(tmp_path / "a.csv")["status"].tolist() == [0, 0]
