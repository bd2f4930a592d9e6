# The manual as a site: pip install ".[docs]" && mkdocs serve
# tools/site.py adds the README, the notebooks and the reference to the pages under docs/.
site_name: jaxfpt
strict: true
use_directory_urls: false
hooks: [tools/site.py]
watch: [README.md, jaxfpt, notebooks]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

extra_css: [tables.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            extensions: [tools/site.py:ExamplesAsCode]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Contents: contents.md
  - Models:
      - models/gallery.md
      - models/processes.md
      - models/sampling.md
      - models/diffusion.md
      - models/variability.md
      - models/conflict.md
      - models/races.md
      - models/interacting.md
      - models/stages.md
      - models/learning.md
      - models/states.md
      - models/circle.md
      - models/stopping.md
      - models/confidence.md
      - models/gaussian.md
  - How to:
      - how-to/coding.md
      - how-to/contaminants.md
      - how-to/covariate.md
      - how-to/groups.md
      - how-to/recovery.md
      - how-to/reporting.md
      - how-to/exploring.md
      - how-to/cluster.md
      - how-to/extending.md
      - how-to/migrating.md
  - Reference:
      - reference/files.md
      - reference/fitting.md
      - reference/notices.md
      - reference/conclusions.md
      - reference/judging.md
      - reference/bayes.md
      - reference/evidence.md
      - reference/command-line.md
      - reference/interface.md
      - reference/accuracy.md
      - reference/performance.md
      - reference/mathematics.md
      - reference/architecture.md
      - CHANGELOG.md
