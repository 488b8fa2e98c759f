site_name: torchbnp
site_dir: build/site
use_directory_urls: false  # so that the site opens from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /files/
watch: [README.md, torchbnp]

nav:
  - Home: index.md
  - Walk-throughs:
      - embeddings.md
      - customers.md
      - daily-update.md
      - corrections.md
      - training-loop.md
      - deep-clustering.md
      - how-many.md
  - Guide:
      - coming-from.md
      - terms.md
      - choosing.md
      - texts.md
      - clusters.md
      - updating.md
      - steering.md
      - report.md
      - interface.md
      - torch.md
      - samplers.md
      - data.md
      - messy-data.md
      - configuration.md
      - distributed.md
      - limits.md
  - Background:
      - benchmarks.md
      - mathematics.md
      - architecture.md
  - Reference:
      - reference.md

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 3
extra_css: [site.css]
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:SharedArguments"]
            docstring_section_style: list
            filters: ["!^_", "!^(declare|fork|restore|settings|snapshot|grouped|posterior|description|extra_repr)$"]
            heading_level: 3
            inherited_members: true
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
