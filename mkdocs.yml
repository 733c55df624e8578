site_name: spdegmrf
site_description: Spatial models on Gaussian Markov random fields
strict: true
# The built site opens from a folder, and loads nothing from elsewhere.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette:
    primary: blue grey
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions: [docs/bound_methods.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Tutorial:
      - index.md
      - tutorial/survey.md
  - How to:
      - how-to/models.md
      - how-to/official-tables.md
      - how-to/observations.md
      - how-to/joint-models.md
      - how-to/point-patterns.md
      - how-to/output.md
      - how-to/prediction.md
      - how-to/plots.md
      - how-to/sharing.md
      - how-to/checking.md
      - how-to/mcmc.md
      - how-to/saving.md
      - how-to/scaling.md
      - how-to/troubleshooting.md
      - how-to/r-inla.md
  - Reference:
      - reference/formulas.md
      - reference/families.md
      - reference/terms-graph.md
      - reference/terms-spde.md
      - reference/terms-time.md
      - reference/terms-lattice.md
      - reference/terms-custom.md
      - reference/input.md
      - reference/formats.md
      - reference/graphs.md
      - reference/meshes.md
      - reference/command-line.md
      - reference/gmrf.md
      - reference/solvers.md
      - reference/saved-format.md
      - reference/api.md
  - Methods:
      - methods/inference.md
      - methods/meshes.md
      - methods/space-time.md
      - methods/performance.md
      - architecture.md
