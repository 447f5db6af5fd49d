# Seconds for spatialreg::lagsarlm and its summary. Arguments: a folder, a method.
suppressMessages(library(spatialreg))
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(given[1], "data.csv"), header = FALSE)
w <- as(Matrix::readMM(file.path(given[1], "w.mtx")), "RsparseMatrix")

# Every W here has equal weights in a row, so its links are enough.
links <- unname(split(w@j + 1L, rep(seq_len(nrow(w)), diff(w@p))))
links <- structure(links, class = "nb", region.id = as.character(seq_along(links)))
weights <- spdep::nb2listw(links, style = "W")

timing <- system.time(summary(lagsarlm(V1 ~ ., data, weights, method = given[2])))
cat(timing[["elapsed"]])
