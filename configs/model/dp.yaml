name: dp
likelihood: auto # or a family's name
alpha: 1.0
discount: 0.0
missing: error # or marginalize, to learn around empty cells
metric: euclidean # or cosine, which scales every row to unit length
encoder: wordllama # what embeds a column of texts; or the name or folder of a sentence-transformers model
prior: # the likelihood's own arguments; null is set from the data
  mean: null
  kappa: null
  scale: null
  dof: null
