import numpy as np
import pandas as pd
import pytest

from countzoo.cli.config import check_data
from countzoo.cli.record import file_checksums
from countzoo.errors import CountzooWarning, InputError
from countzoo.readers.read import read

pytestmark = pytest.mark.filterwarnings("error::countzoo.errors.CountzooWarning")

STAR = "N_unmapped\t9\t9\t9\nN_multimapping\t8\t8\t8\nN_noFeature\t7\t900\t7\nN_ambiguous\t6\t6\t6\n"
SALMON = "Name\tLength\tEffectiveLength\tTPM\tNumReads\n"
KALLISTO = "target_id\tlength\teff_length\test_counts\ttpm\n"
# Each transcript's effective length, abundance and count.
ESTIMATES = {
    "a": {"t1.1": (100, 3, 10.4), "t2.1": (500, 1, 20.4), "t3.2": (200, 0, 0), "t4.1": (70, 0, 0)},
    "b": {"t1.1": (120, 0, 0), "t2.1": (400, 2, 7.2), "t3.2": (300, 5, 9), "t4.1": (90, 0, 0)},
}
GENES = "t1.1,G\nt2.1,G\nt3.2,H\nt4.1,NA1\n"


def counts_of(data):
    return data.to_df().to_dict("index")


def quantified(write, tool="salmon"):
    for sample, rows in ESTIMATES.items():
        form = "{}\t600\t{}\t{}\t{}\n" if tool == "salmon" else "{0}|more|\t600\t{1}\t{3}\t{2}\n"
        text = "".join(form.format(name, *row) for name, row in rows.items())
        if tool == "salmon":
            path = write(f"out/{sample}/quant.sf", SALMON + text)
        else:
            path = write(f"out/{sample}/abundance.tsv", KALLISTO + text)
    return path.parents[1]


@pytest.mark.parametrize(
    "second",
    [
        "NA\t4\n001\t3\n__no_feature\t80\n",
        "\t2\n001\t3\nNA\t4\n__no_feature\t80\n",
        "001\tA\t3\nNA\t\t4\n__no_feature\t80\n",
        "# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tStrand\tLength\tb.bam\n001\t1\t1\t2\t+\t2\t3\n"
        "NA\t1\t1\t2\t+\t2\t4\n",
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tlevel\tb.bam\n001\t1\t1\t2\t+\t2\t9\t3\n"
        "NA\t1\t1\t2\t+\t2\t9\t4\n",
        "gene_id\t102\n001\t3\nNA\t4\n",
        "001\t3\t\nNA\t4\t\nTotal\t7\t\n",
    ],
    ids=["reordered", "header", "attributes", "featureCounts", "extraAttributes", "numbered", "total"],
)
def test_a_file_for_each_sample(write, tmp_path, second):
    files = [write("a.counts.txt", "001\t1\nNA\t2\n__no_feature\t90\n"), write("b.counts.txt.gz", second)]
    sheet = write("samples.csv", "id,group\nb,y\na,x\n")
    write("README.txt", "Counted in May.\n")
    listed = check_data({"counts": [file.name for file in files], "samples": "samples.csv"}, tmp_path)
    for data in (read(tmp_path, sheet), listed.load(needs_counts=True)):
        assert counts_of(data) == {"a": {"001": 1, "NA": 2}, "b": {"001": 3, "NA": 4}}
        assert data.obs["group"].tolist() == ["x", "y"]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("g1\t1\n", r"a.txt but not in .*b.txt: 'g2'"),
        ("g1\t1\ng2\n", r"b.txt, the row 'g2' should have 2 fields"),
        ("g1\t1\ng2\tNA\n", r"b.txt, the row 'g2', 'NA'"),
        ("g1\tNA\ng2\t2\n", r"b.txt, the row 'g1', 'NA'"),
        ("g1\t1\ng2\tinf\n", r"b.txt, the row 'g2', 'inf'"),
        ("g1\t1\t5\ng2\t2\t6\n", "b.txt is not one sample's counts"),
        (STAR + "g1\t1\t1\t0\ng2\t1\t1\t0\n", "b.txt holds STAR counts"),
    ],
    ids=["gene lacking", "cut short", "missing", "first missing", "infinite", "two samples", "another tool"],
)
def test_files_that_do_not_go_together(write, tmp_path, second, message):
    write("a.txt", "g1\t1\ng2\t2\n")
    write("b.txt", second)
    with pytest.raises(InputError, match=message):
        read(tmp_path)


def test_real_htseq_files_give_the_published_table(shared):
    data = read(shared / "data/yeast48/htseq")
    table = pd.read_csv(shared / "data/yeast48/counts.csv.gz", index_col=0)
    assert data.shape == (6, len(table))
    assert np.array_equal(data.X.T, table.loc[data.var_names, data.obs_names])


@pytest.mark.parametrize("layout", ["{}_ReadsPerGene.out.tab", "{}/ReadsPerGene.out.tab"])
def test_stars_strand_must_be_chosen(write, tmp_path, layout):
    first = write(layout.format("a"), STAR + "g1\t100\t2\t98\n")
    write(layout.format("b"), STAR + "g1\t50\t1\t49\n")
    write("a_SJ.out.tab", "chr1\t1\t2\n")
    with pytest.raises(InputError, match=r"Set `strand`.* 2% .*suggests 'reverse'"):
        read(tmp_path)
    assert counts_of(read(tmp_path, strand="reverse")) == {"a": {"g1": 98}, "b": {"g1": 49}}
    assert counts_of(read(tmp_path, strand="unstranded")) == {"a": {"g1": 100}, "b": {"g1": 50}}
    with pytest.warns(CountzooWarning, match="'a', 'b' .* look 'reverse'"):
        assert counts_of(read(tmp_path, strand="forward")) == {"a": {"g1": 2}, "b": {"g1": 1}}
    with pytest.raises(InputError, match="output for one sample"):
        read(first)
    with pytest.raises(InputError, match="`strand` is only for STAR"):
        read(write("counts.csv", "gene,a\ng1,1\n"), strand="reverse")


@pytest.mark.parametrize("tool", ["salmon", "kallisto"])
@pytest.mark.parametrize(
    "genes", [GENES, "TXNAME,GENEID\nt1,G\nt2,G\nt3,H\nt4,NA1\nt5,J\n"], ids=["bare", "headed"]
)
def test_estimates_are_summed_to_genes_with_their_lengths(write, tool, genes):
    data = read(quantified(write, tool), transcripts=write("genes.csv", genes))
    assert counts_of(data) == {"a": {"G": 31, "H": 0, "NA1": 0}, "b": {"G": 7, "H": 9, "NA1": 0}}
    np.testing.assert_allclose(data.layers["effective_length"], [[200, 300, 80], [400, 300, 80]])


def test_lengths_are_kept_through_a_file_unless_declined(write, tmp_path):
    data = read(quantified(write), transcripts=write("genes.csv", GENES))
    data.write_h5ad(tmp_path / "data.h5ad")
    for source in (data, tmp_path / "data.h5ad"):
        assert np.array_equal(read(source).layers["effective_length"], data.layers["effective_length"])
        assert "effective_length" not in read(source, length_offsets=False).layers


def test_transcripts_without_one_gene(write):
    folder = quantified(write)
    with pytest.warns(CountzooWarning, match=r"'t3.2'.* 19.1% of the reads"):
        assert read(folder, transcripts=write("genes.csv", GENES.replace("t3.2,H\n", ""))).n_vars == 2
    for genes, message in [
        (None, "Give `transcripts`"),
        (write("swapped.csv", "G,t1.1\nG,t2.1\n"), "transcripts first and genes second"),
        (write("twice.csv", GENES + "t1.1,H\n"), "'t1.1' have more than one gene"),
    ]:
        with pytest.raises(InputError, match=message):
            read(folder, transcripts=genes)
    with pytest.raises(InputError, match="output for one sample"):
        read(folder / "a/quant.sf")


def test_checksums_cover_each_samples_file_and_no_alignment(write):
    folder = quantified(write)
    write("out/a/aligned.bam", "large")
    assert list(file_checksums([folder])) == [str(folder / f"{sample}/quant.sf") for sample in "ab"]
