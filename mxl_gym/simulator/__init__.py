"""The one batched simulator: state + covariances -> next state + feedback."""
