# Documents, or with data.group_column and inference=hybrid, groups of rows.
name: hdp
likelihood: auto
alpha: 1.0
gamma: 1.0
vocabulary: null # a file with one word a line
