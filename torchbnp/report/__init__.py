"""Labels, descriptions, pictures and the page, written against the models' public interface."""
