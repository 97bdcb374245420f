site_name: snth_jax
site_description: The multivariate skew-normal-Tukey-h distribution in JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 4}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - other-libraries.md
  - fitting.md
  - bayes.md
  - tables.md
  - columns.md
  - curves.md
  - series.md
  - Reference:
      - api.md
      - command.md
      - model.md
      - methods.md
      - devices.md
      - measured.md
      - architecture.md
