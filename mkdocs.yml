site_name: mixedsmooth
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - install.md
  - tutorial.md
  - translating.md
  - Fitting:
      - models.md
      - kernels.md
      - varying.md
      - families.md
      - criteria.md
      - choosing.md
      - command.md
      - sklearn.md
      - dask.md
  - Using a fit:
      - results.md
      - matrices.md
      - testing.md
      - means.md
      - pictures.md
  - Reference:
      - api.md
      - input.md
      - combinations.md
      - methods.md
      - papers.md
      - performance.md
      - upgrading.md
      - architecture.md
