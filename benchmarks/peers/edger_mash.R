# edgeR on the cells of mash_sim, each condition against the first. Arguments: the data folder, and the table to
# write. It needs replicates, so each condition's cells are summed in four equal parts.
suppressMessages({library(edgeR); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
in_folder <- function(name) file.path(arguments[1], name)
cells <- read.csv(in_folder("cells.csv"), row.names = 1)[readLines(in_folder("barcodes.tsv.gz")), ]
part <- ave(seq_len(nrow(cells)), cells$condition, FUN = function(rows) seq_along(rows) %% 4)
sample <- factor(paste(cells$condition, part))
counts <- as.matrix(readMM(in_folder("matrix.mtx.gz")) %*% t(fac2sparse(sample)))
rownames(counts) <- read.delim(in_folder("features.tsv.gz"), header = FALSE)[[1]]

condition <- factor(sub(" .*", "", levels(sample)))
genes <- estimateDisp(calcNormFactors(DGEList(counts, group = condition)))
table <- do.call(rbind, lapply(levels(condition)[-1], function(level) {
  test <- exactTest(genes, c(levels(condition)[1], level))$table
  data.frame(feature = rownames(test), contrast = level, log2_fc = test$logFC, p_value = test$PValue)
}))
table$fdr <- p.adjust(table$p_value, "BH")
write.csv(table, arguments[2], row.names = FALSE)
