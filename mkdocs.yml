site_name: jaxprog
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]
hooks: [tools/site.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [tools/docstrings.py]
            heading_level: 3
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorial:
      - getting-started.md
      - which-model.md
  - Guides:
      - data-files.md
      - screening.md
      - decisions.md
      - policies.md
      - recorded-failures.md
      - backtests.md
      - saving.md
      - command-line.md
      - loads.md
      - qualification.md
      - life-tables.md
      - your-own-model.md
      - non-gaussian.md
      - inside-jax.md
      - studies.md
      - performance.md
  - Methods:
      - auto.md
      - wiener.md
      - path-models.md
      - physics.md
      - uncertainty.md
      - gamma.md
      - leds.md
      - capacitors.md
      - fusion.md
  - Notebooks:
      - notebooks/table_to_decision.md
      - notebooks/table_to_policy.md
      - notebooks/sensors_to_ranking.md
      - notebooks/accelerated_tests.md
      - notebooks/plan_to_report.md
      - notebooks/non_gaussian.md
      - notebooks/inside_jax.md
      - notebooks/studies.md
      - notebooks/gamma.md
      - notebooks/adaptive_wiener.md
      - notebooks/leds.md
      - notebooks/capacitors.md
      - notebooks/fusion.md
  - Reference:
      - Overview: reference.md
      - api/functions.md
      - api/models.md
      - api/parts.md
      - api/results.md
      - api/core.md
      - api/metrics.md
      - api/plots.md
      - api/modelling.md
      - api/commands.md
      - glossary.md
      - changelog.md
      - architecture.md
