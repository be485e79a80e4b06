"""The paper's quantitative statements as criteria, and the page that judges them."""
