"""Only live rows are read of a table whose folder also keeps dead ones. Rewards tell the files."""

import json
from urllib.parse import quote

import fastavro
import polars as pl
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from cklpe import InputError
from cklpe.notices import Kind, Notices
from tests.files.reading import read

OLD = "day=1/hour=2/part-old.parquet"
NEW = "day=1/hour=2/part-new.parquet"
OTHER = "day=a%3Ab/hour=2/part-old.parquet"  # one task gives its files one name in all partitions
REWARDS = {OLD: 0, NEW: 1, OTHER: 2}


def rewards(source, notes=None):
    return sorted(reward for _, _, reward in read(source, notes))


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, int):
        pl.DataFrame({"arm": ["a"], "reward": [content]}).write_parquet(path)
    else:
        path.write_text(content)
    return path


def lines(*records):
    return "\n".join(map(json.dumps, records))


def add(name, **details):
    return {"add": {"path": quote(name), **details}}


def remove(name, **details):
    return {"remove": {"path": quote(name), **details}}


def commit(root, version, *actions):
    put(root / "_delta_log" / f"{version:020}.json", lines(*actions))


def delta(root):
    commit(root, 0, {"protocol": {"minReaderVersion": 1}}, add(OLD), add(OTHER))
    commit(root, 1, add(NEW), remove(OLD))
    return {name: put(root / name, reward) for name, reward in REWARDS.items()}


def avro(path, fields, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        fastavro.writer(file, record("entry", **fields), records, codec="deflate")


def record(name, **fields):
    listed = [{"name": key, "type": kind} for key, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def iceberg(root, *deletes, schemas=()):
    """As if it had been copied from a bucket. `deletes` are (partition, sequence number)."""

    def entry(name, day, number, content=0, status=1):
        file = {"content": content, "file_path": f"s3://b/t/data/{name}", "partition": {"day": day}}
        return {"status": status, "sequence_number": number, "data_file": file}

    entries = [entry(OLD, "1", 1, status=2), entry(NEW, "1", None), entry(OTHER, "a:b", 1)]
    entries += [entry("deletes.parquet", day, number, content=1) for day, number in deletes]
    file = record("file", content="int", file_path="string", partition=record("p", day="string"))
    fields = {"status": "int", "sequence_number": ["null", "long"], "data_file": file}
    avro(root / "metadata/m.avro", fields, entries)
    manifests = [{"manifest_path": "s3://b/t/metadata/m.avro", "sequence_number": 5}]
    avro(
        root / "metadata/s.avro", {"manifest_path": "string", "sequence_number": "long"}, manifests
    )
    metadata = {
        "format-version": 2,
        "location": "s3://b/t",
        "schemas": schemas,
        "current-schema-id": 1,
        "current-snapshot-id": 7,
        "snapshots": [{"snapshot-id": 7, "manifest-list": "s3://b/t/metadata/s.avro"}],
    }
    put(root / "metadata/v9.metadata.json", "{}")
    put(root / "metadata/v10.metadata.json", json.dumps(metadata))
    return {name: put(root / "data" / name, reward) for name, reward in REWARDS.items()}


def hudi(root):
    for instant in (
        "002.commit",
        "003.commit.requested",
        "timeline/003_004.commit",
        "005.inflight",
    ):
        put(root / ".hoodie" / instant, "{}")
    put(root / "day=1/hour=2/f-0_0-1-1_005.parquet", 9)  # never committed
    files = {OLD: "f-0_0-1-1_002", NEW: "f-0_0-1-1_003", OTHER: "g-0_0-1-1_001"}  # 001 is archived
    return {name: put((root / name).with_stem(stem), REWARDS[name]) for name, stem in files.items()}


def stream(root):
    def batch(name):
        return "v1\n" + lines({"path": f"file:///moved/run=7/{quote(name)}", "action": "add"})

    put(root / "_spark_metadata/9.compact", batch(OTHER))
    put(root / "_spark_metadata/10", batch(NEW))
    return {name: put(root / name, reward) for name, reward in REWARDS.items()}


def databricks(root):
    changes = {"added": ["part-new.parquet"], "removed": ["part-old.parquet"]}
    put(root / "day=1/hour=2/_committed_8", json.dumps(changes))
    put(root / "day=1/hour=2/_started_9", "")
    put(root / "day=1/hour=2/part-0-tid-9-a.parquet", 9)
    return {name: put(root / name, reward) for name, reward in REWARDS.items()}


@pytest.mark.parametrize("make", [delta, iceberg, hudi, stream, databricks])
def test_every_way_into_a_table_gives_its_live_rows(tmp_path, monkeypatch, make):
    root = tmp_path / "lake" / "table"
    files = make(root)
    folder = files[NEW].parent
    assert rewards(root) == rewards(root.parent) == [1, 2]
    assert rewards(folder, notes := Notices()) == rewards(folder.parent) == [1]
    assert "left out files that are not live" in notes.texts()[0]
    assert rewards(files[OTHER].parent, notes := Notices()) == rewards(files[OTHER]) == [2]
    assert not notes.texts()

    (tmp_path / "link").symlink_to(folder)
    (tmp_path / "links").mkdir()
    for name in (OLD, NEW):
        (tmp_path / "links" / str(REWARDS[name])).symlink_to(files[name])
    monkeypatch.chdir(folder)
    assert rewards(tmp_path / "link") == rewards(tmp_path / "links") == rewards(".") == [1]
    for dead in (files[OLD], files[OLD].name, tmp_path / "links/0"):
        with pytest.raises(InputError, match="holds no live rows"):
            read(dead)


@pytest.mark.parametrize("make", [delta, iceberg, stream])
def test_a_live_file_that_is_gone_is_missed(tmp_path, make):
    files = make(tmp_path)
    files[OTHER].unlink()
    assert rewards(files[NEW].parent) == [1]
    with pytest.raises(InputError, match=r"lacks .*day=a%3Ab.*a live file"):
        read(tmp_path)


def test_a_partition_that_is_a_link_out_of_its_table(tmp_path):
    delta(tmp_path / "table")
    (tmp_path / "table/day=1").rename(tmp_path / "disk")
    (tmp_path / "table/day=1").symlink_to(tmp_path / "disk")
    assert rewards(tmp_path / "table/day=1") == [1]


def test_a_file_that_only_lies_beside_a_table_is_read(tmp_path):
    delta(tmp_path)
    assert rewards(put(tmp_path / "export/mine.parquet", 7), notes := Notices()) == [7]
    assert "is no part of it" in notes.texts()[0]
    with pytest.raises(InputError, match="no live rows"):
        read(put(tmp_path / "_change_data/part-0.parquet", 7))


def test_a_folder_that_is_only_called_metadata_makes_no_table(tmp_path):
    put(tmp_path / "metadata/2024-trial.metadata.json", "{}")
    assert rewards(put(tmp_path / "data/part-0.parquet", 7).parent) == [7]


def test_an_uncommitted_part_of_text_is_refused(tmp_path):
    stream(tmp_path)
    with pytest.raises(InputError, match="no live rows"):
        read(put(tmp_path / "part-7.csv", "arm,reward\na,1\n"))


@seed(0)
@settings(max_examples=15, deadline=None)
@given(st.lists(st.sets(st.integers(0, 3), min_size=1), min_size=1, max_size=5), st.data())
def test_a_delta_log_is_replayed_from_any_checkpoint(tmp_path_factory, versions, data):
    root = tmp_path_factory.mktemp("delta")
    log = root / "_delta_log"
    names = [put(root / f"part {number}.parquet", number).name for number in range(4)]
    start = data.draw(st.integers(0, len(versions) - 1))
    for version in range(start + 1, len(versions)):
        before, after = versions[version - 1 : version + 1]
        added = [add(names[number]) for number in after - before]
        commit(root, version, *added, *(remove(names[number]) for number in before - after))

    def checkpoint(name, numbers):
        (log / name).parent.mkdir(parents=True, exist_ok=True)
        actions = [add(names[number])["add"] for number in numbers]
        pl.Series("add", actions, pl.Struct({"path": pl.String})).to_frame().write_parquet(
            log / name
        )

    first, *rest = versions[start]
    stem = f"{start:020}.checkpoint"
    kind = data.draw(st.sampled_from(["single", "parts", "sidecars"]))
    if kind == "single":
        checkpoint(f"{stem}.parquet", versions[start])
    elif kind == "parts":
        checkpoint(f"{stem}.{1:010}.{2:010}.parquet", [first])
        checkpoint(f"{stem}.{2:010}.{2:010}.parquet", rest)
    else:
        checkpoint("_sidecars/s.parquet", rest)
        put(
            log / f"{stem}.80a0-83e8.json",
            lines(add(names[first]), {"sidecar": {"path": "s.parquet"}}),
        )
    checkpoint(f"{len(versions) - 1:020}.checkpoint.{1:010}.{3:010}.parquet", [])  # unfinished
    assert rewards(root) == sorted(versions[-1])


def delete_a_row_in_delta(root):
    files = delta(root)
    commit(root, 2, add(NEW, deletionVector={"pathOrInlineDv": "ab", "offset": 1}), remove(NEW))
    return files


def update_a_row_in_hudi(root):
    files = hudi(root)
    put(files[NEW].with_name(".f-0_003.log.1_0-1-1"), "")
    return files


def delete_a_row_in_iceberg(root):
    return iceberg(root, ("1", 5), ("a:b", 0))  # the second is older than that partition's rows


@pytest.mark.parametrize(
    "make", [delete_a_row_in_delta, update_a_row_in_hudi, delete_a_row_in_iceberg]
)
def test_files_of_which_some_rows_are_dead_are_refused(tmp_path, make):
    files = make(tmp_path)
    assert rewards(files[OTHER].parent) == [2]
    for source in (tmp_path, files[NEW].parent, files[NEW]):
        with pytest.raises(InputError, match="keeps deletes or updates"):
            read(source)


@pytest.mark.parametrize("in_avro", [False, True])
def test_hudi_groups_that_were_replaced_are_dead(tmp_path, in_avro):
    hudi(tmp_path)
    details = {"partitionToReplaceFileIds": {"day=1/hour=2": ["f-0"]}}
    path = put(tmp_path / ".hoodie/006.replacecommit", json.dumps(details))
    if in_avro:
        groups = {"type": "map", "values": {"type": "array", "items": "string"}}
        avro(path, {"partitionToReplaceFileIds": groups}, [details])
    assert rewards(tmp_path) == [2]


def test_renamed_columns_are_refused_or_named(tmp_path):
    delta(tmp_path / "d")
    commit(tmp_path / "d", 2, {"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}})
    titles = enumerate(["reward", "cost"])
    iceberg(
        tmp_path / "i",
        schemas=[{"schema-id": i, "fields": [{"id": 1, "name": t}]} for i, t in titles],
    )
    for root, partition in (("d", "d/day=1"), ("i", "i/data/day=1")):
        with pytest.raises(InputError, match="may not have the columns"):
            read(tmp_path / root)
        notes = Notices()
        assert rewards(tmp_path / partition, notes) == [1]
        assert "under the titles in the files" in notes.texts(Kind.WARNING)[0]


@pytest.mark.parametrize(
    ("make", "name", "content", "cause"),
    [
        (delta, f"_delta_log/{3:020}.json", "", "commits are missing"),
        (delta, f"_delta_log/{2:020}.json", '{"add": ', "its log cannot be read"),
        (delta, f"_delta_log/{2:020}.json", '{"protocol": {"readerFeatures": ["x"]}}', "'x'"),
        (delta, f"_delta_log/{2:020}.json", '{"add": {"path": "s3://b/p"}}', "outside its folder"),
        (iceberg, "metadata/00010-a.metadata.json", "{}", "only its catalog knows"),
        (iceberg, "metadata/m.avro", "", "its log cannot be read"),
        (hudi, "day=1/hour=2/f-0_0-1-2_003.parquet", 5, "two attempts"),
        (stream, "_spark_metadata/12", "v1", "batches are missing"),
    ],
    ids=range(8),
)
def test_an_unclear_log_is_refused(tmp_path, make, name, content, cause):
    files = make(tmp_path)
    put(tmp_path / name, content)
    with pytest.raises(InputError, match=f"cannot be told.*{cause}.*Export"):
        read(files[NEW].parent)


@pytest.mark.parametrize("log", ["_delta_log", ".hoodie", "_spark_metadata"])
def test_an_empty_log_is_refused(tmp_path, log):
    (tmp_path / log).mkdir()
    with pytest.raises(InputError, match="cannot be told"):
        read(put(tmp_path / "day=1/rows.parquet", 1).parent)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("base_0000005_v0000012/000000_0", "Hive"),
        ("delta_0000001_0000001_0000/000000_0", "Hive"),
        ("bucket-0/data-1f-0.parquet", "Paimon"),
        ("ducklake-0196f1a2-7b3c-7d4e-8f50-123456789abc.parquet", "DuckLake"),
        ("_temporary/0/task_1/part-0.parquet", "unfinished job"),
    ],
)
def test_tables_whose_log_is_not_read_are_refused(tmp_path, name, kind):
    file = put(tmp_path / name, 1)
    for source in (file, file.parent):
        with pytest.raises(InputError, match=kind):
            read(source)


def test_rows_that_a_job_left_hidden_are_named(tmp_path):
    for name in ("part-0", "_metadata", ".part-1.inprogress", "_temporary/0/task_1/part-2"):
        put(tmp_path / name, 1)
    notes = Notices()
    assert rewards(tmp_path, notes) == [1]
    hidden, temporary = notes.texts(Kind.WARNING)
    assert ".part-1.inprogress was not read" in hidden
    assert "a job that failed or is still running" in temporary
