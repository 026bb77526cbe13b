site_name: expgrad_jax
nav:
  - Getting started: index.md
  - Keep your optimiser: proximal.md
  - Learning from tables and files: learning.md
  - How tables are read: files.md
  - Learning from streams: streams.md
  - Solving in one call: minimize.md
  - How to choose: choosing.md
  - Recipes: recipes.md
  - In an Optax pipeline: optax.md
  - Smaller networks: networks.md
  - Explanations: explanations.md
  - Regions of a photo: regions.md
  - Rows of a table: tables.md
  - The mathematics: mathematics.md
  - The paper's experiments: reproduction.md
  - Speed and scale: performance.md
  - Extending: extending.md
  - API: api.md
  - Changes: changelog.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_signature_annotations: false
            separate_signature: true
            heading_level: 2
