site_name: mixedsmooth
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.snippets: # the tables of measured figures lie beside their scripts
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tutorials:
      - install.md
      - tutorial.md
      - binary.md
      - matrices.md
  - How to:
      - models.md
      - translating.md
      - families.md
      - kernels.md
      - testing.md
      - means.md
      - pictures.md
      - saving.md
      - command.md
      - dask.md
      - criteria.md
      - extending.md
      - upgrading.md
  - Explanation:
      - choosing.md
      - methods.md
      - checks.md
      - papers.md
      - performance.md
      - architecture.md
  - Reference:
      - api.md
      - terms.md
      - covariances.md
      - results.md
      - input.md
      - combinations.md
