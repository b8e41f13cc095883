site_name: jaxcc
site_description: Large-scale black-box optimisation by cooperative co-evolution, in JAX
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - own-problem.md
  - costly.md
  - fits.md
  - describing.md
  - own-loop.md
  - command-line.md
  - algorithms.md
  - extending.md
  - devices.md
  - studies.md
  - formats.md
  - reproduction.md
  - performance.md
  - sources.md
  - api.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
