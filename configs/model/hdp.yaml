# Documents, or with data.group_column and inference=hybrid, groups of rows.
name: hdp
likelihood: auto
alpha: null # null learns it from documents, and is 1 for groups of rows
gamma: null # likewise
vocabulary: null # a file with one word a line
