"""From a file or a DataFrame to named risks and a copula. Each reads from those below it.

model           a book, a history or a TOML model file
dependence      a copula as text, or as a model file's table
correlations    a file of Spearman correlations
model_keys      the keys and values of a model file
history         a table of past losses, one risk a column
book            a table with one risk a row
book_columns    its ordinary rows, a column at a time
book_rows       what one row means
pmfs            an array with one pmf a row
names           the risks' names
table           a header and columns of cells
delimited       the rows of a CSV or TSV file
workbook        the rows of an xlsx file
cells           numbers as people write them
files           bytes and text
"""
