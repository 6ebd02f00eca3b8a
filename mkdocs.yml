site_name: semigee
site_description: Semiparametric regression for longitudinal and clustered data
theme: readthedocs
nav:
  - Start:
      - Which estimator: index.md
      - installing.md
  - Worked analyses:
      - analyses/trial.md
      - analyses/cohort.md
      - analyses/panel.md
      - analyses/genes.md
  - Fitting:
      - formulas.md
      - data.md
      - covariance.md
      - dropout.md
      - panels.md
      - categories.md
  - From a fit:
      - inference.md
      - means.md
      - reporting.md
      - efficiency.md
      - many-fits.md
  - Reference:
      - migrating.md
      - methods.md
      - limits.md
      - validation.md
      - tables.md
      - performance.md
      - reference.md
      - contributing.md
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
extra_css:
  - extra.css
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
