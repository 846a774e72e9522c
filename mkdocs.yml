site_name: sb3-ttpo
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [tables.css]
nav:
  - Start: [index.md, glossary.md, from-ppo.md, from-grpo.md, recipes.md, when-to-search.md, troubleshooting.md]
  - Control: [ttpo.md, recurrent.md, explore.md, pairs.md, planner.md, strategies.md, snapshots.md, zoo.md, speed.md]
  - Language models:
      - language-models.md
      - language-models-siblings.md
      - language-models-tools.md
      - language-models-options.md
      - language-models-scaling.md
      - maths.md
      - test-time-search.md
  - Results: [results.md, results-language.md]
  - Reference: [core.md, api.md, development.md]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: sphinx
            docstring_options: { warnings: false }
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
