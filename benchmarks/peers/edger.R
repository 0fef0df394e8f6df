# edgeR's default pipeline on pasilla. Arguments: the data folder, and the table to write.
suppressMessages(library(edgeR))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- read.delim(file.path(arguments[1], "counts.tsv"), row.names = 1)
samples <- read.csv(file.path(arguments[1], "samples.csv"), row.names = 1)[colnames(counts), ]
samples$condition <- relevel(factor(samples$condition), "untreated")

seconds <- system.time({
  design <- model.matrix(~ type + condition, samples)
  genes <- estimateDisp(calcNormFactors(DGEList(counts[rowSums(counts) >= 10, ])), design)
  table <- topTags(glmLRT(glmFit(genes, design)), n = Inf, sort.by = "none")$table
})
write.csv(data.frame(feature = rownames(table), fdr = table$FDR), arguments[2], row.names = FALSE)
cat(seconds[["elapsed"]], "\n")
