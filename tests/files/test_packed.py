"""Compressed files, folders of parts, and the limits on size."""

import bz2
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest

from pglmm import DataWarning, InputError, _limits, read_table

TEXT = b"x;y\n" + b"0,5;1\n" * 500


def zipped(raw, names=("data/a.csv", "__MACOSX/data/._a.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, raw)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_text_is_read_up_to_the_limit(tmp_path, monkeypatch, pack):
    (tmp_path / "a").write_bytes(pack(TEXT))
    assert read_table(tmp_path / "a").to_dict("list") == {"x": [0.5] * 500, "y": [1] * 500}
    monkeypatch.setattr(_limits, "SAVED_BYTES", len(TEXT) - 1)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_table(tmp_path / "a")


def test_a_zip_of_several_files_is_refused(tmp_path):
    (tmp_path / "a").write_bytes(zipped(TEXT, ["a.csv", "b.csv"]))
    with pytest.raises(InputError, match=r"'a\.csv', 'b\.csv'"):
        read_table(tmp_path / "a")


@pytest.mark.parametrize("limit", ["SAVED_BYTES", "ARRAY_BYTES"])
@pytest.mark.parametrize("write", ["to_excel", "to_parquet"])
def test_formats_that_compress_have_the_limits(tmp_path, monkeypatch, write, limit):
    pytest.importorskip("pyarrow")
    getattr(pd.DataFrame({"x": range(50)}), write)(tmp_path / "a.xlsx")
    monkeypatch.setattr(_limits, limit, 200)
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "a.xlsx")


@pytest.fixture
def folder(tmp_path):
    pytest.importorskip("pyarrow")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / ".part-0.crc").write_text("crc")
    return tmp_path


def test_parts_are_joined_in_order(folder):
    for i in (10, 2):
        pd.DataFrame({"x": [i if i == 2 else 10.5]}).to_parquet(folder / f"part.{i}")
    assert read_table(folder).to_dict("list") == {"x": [2, 10.5]}
    (folder / "more.csv").write_text("x\n1\n")
    with pytest.warns(DataWarning, match=r"left out: 'more\.csv'"):
        read_table(folder)


def test_partitions_are_columns(folder):
    table = pd.DataFrame({"x": [1, 2, 3, 4], "site": ["007", "7", "a/b c", None], "year": 2020})
    table.to_parquet(folder, partition_cols=["site", "year"], index=False)
    pd.testing.assert_frame_equal(read_table(folder).sort_values("x", ignore_index=True), table)


def test_a_folder_that_is_not_one_table_is_refused(folder):
    with pytest.raises(InputError, match="no Parquet parts"):
        read_table(folder)
    pd.DataFrame({"x": [1]}).to_parquet(folder / "a.parquet")
    pd.DataFrame({"x": [1], "z": [2]}).to_parquet(folder / "b.parquet")
    with pytest.raises(InputError, match="differ in the columns 'z'"):
        read_table(folder)
    (folder / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta"):
        read_table(folder)
