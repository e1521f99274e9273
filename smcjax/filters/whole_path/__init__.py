"""Methods that see the whole series at once: the Laplace approximation, and the filter that it steers."""
