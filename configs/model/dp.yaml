name: dp
likelihood: auto # or a family's name
alpha: 1.0 # how readily a new component opens
discount: 0.0 # from 0 to below 1; more favours many small components
missing: error # or marginalize, to learn around empty cells
metric: euclidean # or cosine, which scales every row to unit length
encoder: wordllama # what embeds a column of texts; or the name or folder of a sentence-transformers model
prior: # the likelihood's own arguments; null is set from the data
  mean: null # of the components' means
  kappa: null # rows that this mean is worth
  scale: null # of the components' spread
  dof: null # rows that this scale is worth
