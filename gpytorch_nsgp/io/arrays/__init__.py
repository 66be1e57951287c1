"""From labelled data to the arrays that a fit takes."""
