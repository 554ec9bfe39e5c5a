"""From a file or a DataFrame to named risks and a copula. Each reads from those below it.

model            a book, a history, an event loss table or a TOML model file
inline           the risks that a model file writes out
events           an event loss table
stop_loss        a treaty's terms as text
dependence       a copula as text, or as a model file's table
correlations     a file of Spearman correlations
model_keys       the keys and values of a model file
pmfs             an array with one pmf a row

listing          one claim a row, totalled into a history
history          a table of past losses, one risk a column
column_roles     which of its columns are losses
summary_rows     which of its rows sum up others
total_columns    which of its columns do

book             a table with one risk a row
book_headings    what its columns mean
book_totals      which of its rows are totals
book_columns     its ordinary rows, a column at a time
book_terms       what one row's layers and counts mean
book_rows        its columns, and one row's severity
names            the risks' names

sources          a table from any kind of file
labels           the groups that a column sorts its rows into
choices, usage   what the user says of a table, and what was used of it
table            a header and columns of cells
delimited        the rows of a CSV or TSV file
workbook         the rows of an xlsx file, with `sheet_xml` for what its reader drops
cells, units     numbers as people write them
files            bytes and text
"""
