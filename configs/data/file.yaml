path: null # a file, a folder or a glob
sample: null # a file that ships with torchbnp, used while path is null
test_path: null
key: null # the array to read from an .npz, .pt or safetensors file
id_column: null
label_column: null
group_column: null
columns: null # the feature columns; null takes every numeric column that has no other role
ignore: []
delimiter: null # null is found from the file, here and below
decimal: null
header: null
encoding: null
image_shape: null # [height, width] or [height, width, 3], to show features as images
