"""How a model's image sizes and latent shapes correspond."""

from dataclasses import dataclass

Size = tuple[int, int]  # width and height in pixels, as in Pillow


@dataclass(frozen=True)
class Layout:
    channels: int = 4
    cell: int = 8  # pixels to a latent position, along each side
    side: int = 512  # of the square that the model was trained on

    @property
    def native(self) -> Size:
        return self.side, self.side

    def latent_shape(self, size: Size) -> tuple[int, int, int]:
        return self.channels, size[1] // self.cell, size[0] // self.cell

    def length(self, size: Size) -> int:
        channels, height, width = self.latent_shape(size)
        return channels * height * width

    def can_generate(self, size: Size) -> bool:
        """A scan tries an image of any such size as it stands."""
        width, height = size
        fits = min(size) >= 8 * self.cell and width * height <= 16 * self.side**2
        return fits and width % self.cell == 0 and height % self.cell == 0
