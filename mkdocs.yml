site_name: foresee-agent
strict: true
use_directory_urls: false  # so that site/index.html opens without a server
hooks: [docs/site.py]  # adds the README, the examples and the reference, converts the equations, and orders the pages
exclude_docs: |
  /*.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., envs, experiments]
          options:
            # One line may describe several arguments, as "lower, upper: ...".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            inherited_members: true
            show_labels: false
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters:
              - "!^_"
              # Members that only our own modules use, and that no page may promise.
              - "!^(declared|variable|values|units|arrays|from_arrays|with_shape|named)$"
              - "!^(decode|encode|box|residuals|error|terms|is_promised|flagged|cautious|learns)$"
