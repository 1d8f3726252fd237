# A URDF with nothing added but the choice of its tool link.
urdf: arms/ur_like_6r/arm.urdf
tcp: {link: tool0}
