# edgeR's likelihood-ratio test of the second half of the samples against the first.
# Arguments: a CSV of counts, and the table to write.
suppressMessages(library(edgeR))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- read.csv(arguments[1], row.names = 1)
design <- cbind(1, rep(0:1, each = ncol(counts) / 2))
genes <- estimateDisp(calcNormFactors(DGEList(counts[rowSums(counts) >= 10, ])), design)
table <- topTags(glmLRT(glmFit(genes, design)), n = Inf, sort.by = "none")$table
write.csv(
  data.frame(feature = rownames(table), log2_fc = table$logFC, p_value = table$PValue, fdr = table$FDR, status = "ok"),
  arguments[2], row.names = FALSE
)
