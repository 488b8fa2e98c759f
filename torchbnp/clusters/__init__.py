"""From components to levels of clusters and their ids. This package sees a posterior, and never rows or a model."""
