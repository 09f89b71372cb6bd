"""Tables, their exact solutions, and the task that holds both."""
