site_name: offpol-gym
site_description: Gymnasium environments, learners and fast sweeps for off-policy prediction
use_directory_urls: false  # so that site/index.html opens from disk
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# index.md, examples/ and api/ are made by the hooks.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Glossary: glossary.md
  - Choosing a learner: choosing.md
  - Examples: examples/index.md
  - Guides:
      - Environments: environments.md
      - Learners: learners.md
      - No step size: auto.md
      - Pipelines: pipelines.md
      - Continuous actions: continuous.md
      - Logs: logs.md
      - Sources of logs: log-sources.md
      - Off-policy evaluation: evaluation.md
      - How evaluation works: evaluation-method.md
      - Pictures: pictures.md
      - Sweeps: sweeps.md
      - Your own task or rule: extending.md
  - API reference:
      - All names: api.md
      - offpol_gym: api/offpol_gym.md
      - offpol_agents: api/offpol_agents.md
      - "offpol_agents: learners": api/learners.md
      - "offpol_agents: warnings": api/warnings.md
      - offpol_agents.rules: api/rules.md
      - offpol_agents.vector: api/vector.md
      - offpol_agents.sb3: api/sb3.md
      - offpol_agents.study: api/study.md
  - Project:
      - Results and speed: results.md
      - File formats: formats.md
      - Contributing: contributing.md
not_in_nav: /examples/*
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, examples]

hooks:
  - docs/hooks/repository.py
  - docs/hooks/reference.py

theme:
  name: material
  font: false  # the theme's fonts would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors that git hosts make

plugins:
  - search:
      separator: '[\s\-.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            # Members that only the packages themselves call.
            filters: ["!^_", "!^(draw|log_at|log_probs|moment|of|on|progress|receipt|row|settled)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            line_length: 88
