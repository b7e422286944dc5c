"""The module names that the pickles and env specs of earlier releases use."""
