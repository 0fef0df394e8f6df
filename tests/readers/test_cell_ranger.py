import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from countzoo.errors import InputError
from countzoo.readers.matrix_market import read_matrix_market
from countzoo.readers.read import read

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning")

BANNER = '%%MatrixMarket matrix coordinate integer general\n%metadata_json: {"a": 1, "b": 2}\n'
COUNTS = np.array([[0, 7], [0, 0], [5, 0]])


def folder(write, matrix, prefix=""):
    write(f"{prefix}genes.tsv", "g1\tA\ng2\tB\n")
    write(f"{prefix}barcodes.tsv", "c1\nc2\nc3\n")
    return write(f"{prefix}matrix.mtx", matrix).parent


@pytest.mark.parametrize("prefix", ["hg19/", "GSM1_"])
def test_a_genomes_folder_and_geos_names(write, tmp_path, prefix):
    folder(write, BANNER + "2 3 2\n1 3 5\n2 1 7\n", prefix)
    assert np.array_equal(read(tmp_path).X.toarray(), COUNTS)
    folder(write, BANNER + "2 3 0\n", "x" + prefix)
    with pytest.raises(InputError, match=r"Give one of|one sample's three files"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (BANNER + "2 3 1000000000000\n1 1 1\n", "claims 1,000,000,000,000 entries"),
        (BANNER + "100000 100000 3000000000\n1 1 1\n", "claims 3,000,000,000 entries"),
        (BANNER + "1000000000000 3 1\n1 1 1\n", "is 1,000,000,000,000 x 3"),
        (BANNER + "2 3 1\n1 1 2.5\n", "not a whole number"),
        (BANNER + "2 3 1\n1 1 1,200\n", "comma"),
        (BANNER + "2 3 1\n3 1 1\n", "not a complete Matrix Market file"),
        (BANNER + "2 3 1\n1 1 1\n1 2 1\n", "not a complete Matrix Market file"),
        (BANNER + "2 3 2\n1 1 1\n1 1 1\n", "1 entries twice"),
        (BANNER.replace("integer", "pattern") + "2 3 1\n1 1\n", "'pattern'"),
        (BANNER, "does not state its size"),
    ],
    ids=range(10),
)
def test_a_matrix_is_not_taken_on_its_word(write, matrix, message):
    with pytest.raises(InputError, match=message):
        read(folder(write, matrix))


@given(
    st.dictionaries(st.tuples(st.integers(1, 4), st.integers(1, 3)), st.integers(1, 10**6)),
    st.sampled_from(["{}", "{:.1f}", "{:e}"]),
    st.sampled_from(["\n", "\r\n"]),
    st.booleans(),
)
def test_any_spelling_of_the_entries_comes_back(tmp_path_factory, entries, form, ending, ended):
    lines = [*BANNER.splitlines(), f"4 3 {len(entries)}"]
    lines += [f"{row} {column} {form.format(count)}" for (row, column), count in entries.items()]
    (path := tmp_path_factory.getbasetemp() / "matrix.mtx").write_bytes(
        (ending.join(lines) + ending * ended).encode()
    )
    found = read_matrix_market(path, lambda rows, columns: None).todok()
    assert {(row + 1, column + 1): count for (row, column), count in found.items()} == entries


def write_h5(path, groups):
    with h5py.File(path, "w") as file:
        for name, (counts, text) in groups.items():
            matrix = sparse.csr_matrix(counts)
            numbers = {key: getattr(matrix, key) for key in ("data", "indices", "indptr")}
            labels = {
                key: np.array(cells, "S") for key, cells in (text | {"barcodes": ["c1", "c2", "c3"]}).items()
            }
            for key, values in (numbers | labels | {"shape": matrix.shape[::-1]}).items():
                file[f"{name}/{key}"] = values
    return path


def test_h5_of_both_versions(tmp_path):
    features = {"id": ["001", "NA"], "name": ["A", "B"], "feature_type": ["Gene Expression"] * 2}
    new = {"matrix": (COUNTS, {f"features/{key}": cells for key, cells in features.items()})}
    old = {
        "hg19": (COUNTS[:, :1], {"genes": ["001"], "gene_names": ["A"]}),
        "mm10": (COUNTS[:, 1:], {"genes": ["NA"], "gene_names": ["B"]}),
    }
    for groups in (old, new):
        data = read(path := write_h5(tmp_path / "matrix.h5", groups))
        assert sparse.issparse(data.X) and np.array_equal(data.X.toarray(), COUNTS)
        assert data.var.reset_index(names="id").to_dict("list") == features
        assert list(data.obs_names) == ["c1", "c2", "c3"]

    with h5py.File(path, "r+") as file:
        file["matrix/indices"][0] = 9
    with pytest.raises(InputError, match="not a readable Cell Ranger file"):
        read(path)
    with h5py.File(path, "r+") as file:
        del file["matrix/data"]
        file.create_dataset("matrix/data", (10**12,), "i4", chunks=(1024,))
    with pytest.raises(InputError, match="claims 1,000,000,000,000 entries"):
        read(path)


@pytest.mark.parametrize(
    ("filtered", "raw"),
    [
        ("filtered_gene_bc_matrices/hg19/", "raw_gene_bc_matrices/hg19/"),
        ("per_sample_outs/a/count/sample_filtered_feature_bc_matrix/", "multi/count/raw_feature_bc_matrix/"),
    ],
    ids=["version 2", "multi"],
)
def test_a_runs_outs_folder_names_its_matrices(write, tmp_path, filtered, raw):
    write("config.csv", "[gene-expression]\nreference,hg19\n")
    folder(write, BANNER + "2 3 2\n1 3 5\n2 1 7\n", filtered)
    assert np.array_equal(read(tmp_path).X.toarray(), COUNTS)
    folder(write, BANNER + "2 3 0\n", raw)
    with pytest.raises(InputError, match=r"Give one of .*raw_"):
        read(tmp_path)
    with pytest.raises(InputError, match="`layer` is only for an AnnData"):
        read(tmp_path / filtered, layer="counts")


def test_lists_written_by_r_lose_their_quotes(write):
    path = folder(write, BANNER + "2 3 1\n1 3 5\n")
    write("genes.tsv", '"g1"\t"A"\n"g2"\t"B"\n')
    assert read(path).var["name"].to_dict() == {"g1": "A", "g2": "B"}
