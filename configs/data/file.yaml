path: null # a file, a folder or a glob
sample: null # a file that ships with torchbnp, used while path is null
test_path: null # rows to score the model on, which it does not learn from
key: null # the array to read from an .npz, .pt, safetensors or HDF5 file, or a workbook's sheet
id_column: null # copied into the labels; null finds a column named like an id
label_column: null # labels to score the clusters against
known_labels: null # a column of labels to steer the clusters by, blank for most rows
time_column: null # dates or numbers, to show each cluster over time
group_column: null # each row's group, for model=hdp
text_column: null # the texts; null finds the column of prose. Beside numbers they only give names and keywords
columns: null # the feature columns; null takes the vector column, or else every numeric one that has no other role. Dates count if named here
ignore: [] # columns to leave out
categorical: [] # columns of categories to learn from too; auto takes every text column of a few values
keep_columns: [] # columns to copy into the labels
bad_rows: error # or skip
delimiter: null # null is found from the file, here and below
decimal: null # a point or a comma
header: null # whether the first line names the columns
encoding: null # such as utf-8 or cp1252
image_shape: null # [height, width] or [height, width, 3], to show features as images
