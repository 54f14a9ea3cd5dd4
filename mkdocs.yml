site_name: jaxtt
use_directory_urls: false # So that the site opens from disk too.
theme:
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: [as_of, payoff, forward, discount, log_characteristic, implied_vol]
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            show_bases: false
            show_root_toc_entry: false
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
nav:
  - index.md
  - Guide:
      - The market:
          - guide/models.md
          - guide/smiles.md
          - guide/chains.md
          - guide/dividends.md
          - guide/stochastic-volatility.md
          - guide/calibration.md
      - The trade:
          - guide/notes.md
          - guide/sheets.md
          - guide/exercise.md
          - guide/payoffs.md
      - The risk:
          - guide/sensitivities.md
          - guide/books.md
          - guide/running.md
      - Your own code:
          - guide/extending.md
          - guide/tensor-trains.md
  - Reference:
      - reference/names.md
      - reference/accuracy.md
      - reference/performance.md
      - reference/choice.md
      - reference/glossary.md
      - reference/code.md
      - Docstrings:
          - reference/api/jaxtt.md
          - reference/api/terms.md
          - reference/api/extend.md
          - reference/api/tt.md
  - Mathematics:
      - mathematics/method.md
      - mathematics/induction.md
      - mathematics/baskets.md
      - mathematics/local-volatility.md
      - mathematics/stochastic-variance.md
      - mathematics/sampling.md
      - mathematics/paper.md
