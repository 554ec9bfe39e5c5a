"""From a file or a DataFrame to named risks and a copula. Each reads from those below it.

model            a table of any kind, or a TOML model file
inline           the risks that a model file writes out
programmes       a table of reinsurance programmes
stop_loss        a treaty's terms as text
dependence       a copula as text, or as a model file's table
correlations     a file of Spearman correlations
model_keys       the keys and values of a model file
pmfs             an array with one pmf a row

events           an event loss table
event_parts      its events that have several rows
loans            a loan tape
headings         the columns of such vendors' tables

book             a table with one risk a row
book_headings    what its columns mean
book_building    its risks, from its columns as numbers
entries          its rows as numbers that a what-if can change
book_columns     its ordinary rows, a column at a time
book_terms       what one row's layers and counts mean
book_rows        its columns, and one row's severity
names            the risks' names
total_rows       which rows of a book, a tape or an event table are totals

listing          one claim or event a row, totalled into a history
history          a table of losses, one outcome a row and one risk a column
occurrences      the largest event of each period
outcomes         what those two share
periods          how many periods there are, with the quiet ones
weights          their probabilities
column_roles     which columns are losses
summary_rows     which rows sum up others, by `summary_labels` and `summary_numbers`
total_columns    which columns do

sources          a table from any kind of file, with `long_csv` for a million plain rows
selection        the rows and columns that the user's choices leave
alternatives     rows that must not be added to one another
kinds            tables that are known by their headings
scales           a column's numbers in the unit that is needed
labels           the groups that a column sorts its rows into
layout           which row is the header, and what stands around it
choices, usage   what the user says of a table, and what was used of it
table, faults    a header and columns of cells, and all that is wrong with them
delimited        the rows of a CSV or TSV file, with `quotes` for those that are not closed
workbook         the rows of an xlsx file, with `sheet_xml` and `merges` for what its reader drops
cells, units     numbers as people write them
files            bytes and text
"""
