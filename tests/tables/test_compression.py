import bz2
import gzip
import io
import lzma
import os
import tarfile
import threading
import zipfile

import pandas as pd
import pyarrow
import pytest

import pearsoncorr as pc

FRAME = pd.DataFrame({"x": [1, 2, 3], "y": [2.5, 3.5, 1.25]}, pd.RangeIndex(1, 4))
CSV = FRAME.to_csv(index=False).encode()


def compress_zip(content, **others):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.mkdir("export")
        files = {"export/a.csv": content, "__MACOSX/export/._a.csv": b"\0", **others}
        for name, member_content in files.items():
            archive.writestr(name, member_content)
    return buffer.getvalue()


def compress_zstd(content):
    return pyarrow.compress(content, "zstd", asbytes=True)


parametrize_compression = pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress, compress_zstd, compress_zip]
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return pc.read_table(tmp_path / "data", **options)

    return read


@parametrize_compression
def test_any_format_can_be_compressed(read, compress, r, tmp_path):
    FRAME.to_excel(workbook := io.BytesIO(), index=False)
    r(f"""d <- data.frame(x = 1:3, y = c(2.5, 3.5, 1.25))
    save(d, file = "{tmp_path}/d", compress = FALSE)""")
    for content in CSV, FRAME.to_parquet(), workbook.getvalue(), (tmp_path / "d").read_bytes():
        assert read(compress(content)).to_dict() == FRAME.to_dict()


@parametrize_compression
def test_the_limit_counts_decompressed_bytes(read, compress, monkeypatch):
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "1e5")
    assert len(read(compress(b"x\n" + b"1\n" * 49_999))) == 49_999
    with pytest.raises(pc.InputError, match=r"uncompressed size.*100,000 bytes"):
        read(compress(b"x\n" + b"1\n" * 50_000))


@parametrize_compression
def test_a_truncated_file_is_not_read_in_part(read, compress):
    with pytest.raises(pc.InputError, match="truncated or damaged"):
        read(compress(CSV * 1000)[:-6])


def test_every_member_of_a_concatenated_gzip_file_is_read(read):
    assert len(read(gzip.compress(CSV) + gzip.compress(b"4,5\n"))) == 4


def test_archive_member_selection(read):
    archive = compress_zip(CSV, **{"b.csv": b"z\n7\n"})
    assert read(archive, name="b.csv").z.tolist() == [7]
    with pytest.raises(pc.InputError, match=r"export/a.csv, b.csv.*--name"):
        read(archive)
    with pytest.raises(pc.InputError, match=r"Did you mean 'b\.csv'"):
        read(archive, name="B.csv")


def test_what_cannot_be_decompressed_is_rejected(read):
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    for content in (
        tar.getvalue(),
        gzip.compress(gzip.compress(CSV)),
        compress_zip(compress_zip(CSV)),
    ):
        with pytest.raises(pc.InputError, match="Extract it first"):
            read(content)


def test_standard_input_is_decompressed_and_limited(monkeypatch):
    monkeypatch.setenv("PEARSONCORR_MAX_BYTES", "1000")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(CSV))))
    pd.testing.assert_frame_equal(pc.read_table("-"), FRAME)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CSV * 1000)))
    with pytest.raises(pc.InputError, match="standard input exceeds"):
        pc.read_table("-")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[CSV], daemon=True).start()
    pd.testing.assert_frame_equal(pc.read_table(pipe), FRAME)
