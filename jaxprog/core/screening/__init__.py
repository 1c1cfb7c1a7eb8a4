"""Judge each reading against what a training fleet makes credible, before any model sees it."""
