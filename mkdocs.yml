site_name: jaxleap
site_description: Fast, accurate simulation of stochastic reaction networks in JAX
use_directory_urls: false # So that the site can be read from disk.
hooks: [docs/hooks.py]
watch: [README.md, CHANGELOG.md, examples, jaxleap]

theme:
  name: readthedocs
  highlightjs: false

# Paths are from the repository's root: see docs/hooks.py.
nav:
  - Home: README.md
  - Writing models: docs/models.md
  - Delays, variables and draws: docs/delays-and-variables.md
  - Structured populations and data: docs/structured-models.md
  - Model files: docs/files.md
  - Running ensembles: docs/ensembles.md
  - Results: docs/results.md
  - The command line: docs/command-line.md
  - Inference: docs/inference.md
  - Choosing a method: docs/choosing-a-method.md
  - How the methods work: docs/methods.md
  - Validation: docs/validation.md
  - Performance: docs/performance.md
  - Coming from another simulator: docs/migrating.md
  - Examples: examples/README.md
  - API reference: docs/api.md
  - Architecture: docs/architecture.md
  - Changelog: CHANGELOG.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { noclasses: true, pygments_style: default }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
