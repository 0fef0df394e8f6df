# Rscript peers.R METHOD FOLDER: see peers.py.
suppressMessages(library(edgeR))
arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]

by_voom <- function(counts, design, block) {
  logs <- voom(counts, design)
  correlation <- NULL
  if (!is.null(block)) {
    # One consensus is all that it gives, for which 600 genes are enough.
    some <- unique(round(seq(1, nrow(logs), length.out = 600)))
    correlation <- duplicateCorrelation(logs[some, ], design, block = block)$consensus
  }
  fit <- eBayes(lmFit(logs, design, block = block, correlation = correlation))
  rows <- topTable(fit, ncol(design), Inf, sort.by = "none", confint = TRUE)
  data.frame(log2_fc = rows$logFC, lower = rows$CI.L, upper = rows$CI.R, p_value = rows$P.Value)
}

by_edger <- function(counts, design) {
  counts <- estimateDisp(counts, design)
  test <- switch(method,
    edger_lrt = glmLRT(glmFit(counts, design)),
    edger_ql = glmQLFTest(glmQLFit(counts, design, robust = TRUE))
  )
  data.frame(log2_fc = test$table$logFC, p_value = test$table$PValue)
}

for (job in Sys.glob(file.path(arguments[2], "*.job"))) {
  beside <- function(name) sub("job$", name, job)
  lines <- readLines(job)
  samples <- read.csv(beside("samples.csv"), stringsAsFactors = TRUE)
  counts <- calcNormFactors(DGEList(as.matrix(read.csv(beside("counts.csv"), row.names = 1))))
  design <- model.matrix(as.formula(lines[1]), samples)
  block <- if (nzchar(lines[2])) samples[[lines[2]]]
  rows <- if (method == "voom") by_voom(counts, design, block) else by_edger(counts, design)
  write.csv(cbind(rows, fdr = p.adjust(rows$p_value, "BH")), beside("out.csv"), row.names = FALSE)
}
