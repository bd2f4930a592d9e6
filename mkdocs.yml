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
  - A gallery of models: gallery.md
  - How to:
      - how-to/coding.md
      - how-to/contaminants.md
      - how-to/covariate.md
      - how-to/groups.md
      - how-to/recovery.md
      - how-to/reporting.md
      - migrating.md
  - Reading trials:
      - files.md
      - programs.md
  - Fitting and concluding:
      - fitting.md
      - notices.md
      - conclusions.md
      - judging.md
      - bayes.md
      - evidence.md
      - exploring.md
      - command-line.md
      - cluster.md
  - Models:
      - choosing.md
      - processes.md
      - sampling.md
      - diffusion.md
      - variability.md
      - conflict.md
      - races.md
      - stages.md
      - learning.md
      - circle.md
      - stopping.md
      - confidence.md
      - gaussian.md
      - extending.md
  - Background:
      - accuracy.md
      - performance.md
      - mathematics.md
      - architecture.md
      - interface.md
      - CHANGELOG.md
